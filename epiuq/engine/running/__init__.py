"""Runs a compiled kernel: the driver's loop, blocks of runs, and the threads or the cluster."""
