"""The method of lines with explicit steps."""
