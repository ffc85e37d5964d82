"""A policy on disk: the schema of its state, its journal, older versions, and edited books."""
