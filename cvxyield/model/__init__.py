"""Models on totals, the methods that solve them, and the plan."""
