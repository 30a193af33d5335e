"""The entry points: the functions that users call."""
