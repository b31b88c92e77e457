"""File forms: from bytes to a table of typed cells, and back."""
