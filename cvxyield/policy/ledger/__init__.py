"""Every count that a policy keeps, and the events that change them."""
