"""Gillespie's exact method: direct for small models, and with a tree of sums for large ones."""
