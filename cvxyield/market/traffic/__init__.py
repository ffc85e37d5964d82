"""The impressions: scenarios and their columns, the type model, and the forecast from a log."""
