"""Runs an ensemble, whatever its solver.

Here are the state of the runs, their random streams, and what a solver must provide. ``tracing``
builds a kernel, and ``running`` drives it.
"""
