"""Finds a table's times, and the period that each of its rows covers."""
