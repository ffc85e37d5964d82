"""Passes over scenarios under caps, which tie the views of one reader or one page together."""
