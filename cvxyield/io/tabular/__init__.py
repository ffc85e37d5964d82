"""The one reader of tables, whatever their file format."""
