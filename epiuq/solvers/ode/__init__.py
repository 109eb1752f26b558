"""The ODE: Dormand-Prince, then Rodas5 for stiff runs, and LSODA for what that cannot take."""
