"""Stochastic methods that take steps: tau-leaping, Euler-multinomial and Euler-Maruyama."""
