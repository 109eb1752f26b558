"""What the ODE implies: R0, thresholds, equilibria, bifurcations and optimal control."""
