"""The policy that learns from what it sees, and solves the user's model again as it goes."""
