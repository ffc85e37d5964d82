"""The best rule for the rest of a horizon, and what can no longer be met."""
