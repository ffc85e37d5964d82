"""Readers and writers for models, tables and logs."""
