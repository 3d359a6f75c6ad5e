"""Reading MPS and LP files. highspy parses them, after we mend and check the text."""
