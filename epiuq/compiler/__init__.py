"""Turns expression graphs into code that runs on sixteen lanes at once.

A graph is laid out as a tape, and tapes are gathered into a program, which is compiled or
interpreted. Nothing here knows of epidemics.
"""
