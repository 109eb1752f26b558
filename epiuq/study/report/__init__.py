"""Writes a study's results as one page, with its findings, figures and tables."""
