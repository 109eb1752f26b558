"""The gradient of the ODE's log posterior. Each file carries derivatives back through one link."""
