"""Steady states of the ODE, with or without infection, for many draws at once."""
