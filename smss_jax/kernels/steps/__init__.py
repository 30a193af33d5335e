"""The Gibbs steps, a file or a folder for each."""
