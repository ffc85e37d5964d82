"""From a frozen program to a certified plan."""
