"""Extinction and outbreak sizes: by branching processes, by simulation, or exactly."""
