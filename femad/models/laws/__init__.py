"""The built-in laws."""
