"""Users' files: reading tables, preparing their columns, and storing models."""
