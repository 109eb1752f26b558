"""The likelihood of data: exact for the ODE, and estimated by a particle filter otherwise."""
