"""Elementary functions, table look-ups and linear solves that stay on the vector lanes."""
