"""Delta tables and their format version."""
