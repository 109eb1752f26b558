"""Polynomial chaos: bases from chaospy, their coefficients, and uses of the expansion."""
