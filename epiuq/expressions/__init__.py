"""Formulas: their syntax, the graph that they become, and calculus on that graph."""
