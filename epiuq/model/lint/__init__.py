"""Finds what a model may say, but is more often a slip."""
