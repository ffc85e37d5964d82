"""The standard suite: named, seeded instances on which policies are compared."""
