"""Studies made of many solves: frontier, solver and policy comparisons, estimation."""
