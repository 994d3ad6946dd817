"""Each kind of file, seen as a table of text."""
