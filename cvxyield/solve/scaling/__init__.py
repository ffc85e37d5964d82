"""A model's terms rewritten so that a solver meets numbers near 1, whatever the user's units."""
