"""What users get back: the result classes, and their text and HTML."""
