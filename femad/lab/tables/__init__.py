"""Text files and workbooks, as columns of numbers."""
