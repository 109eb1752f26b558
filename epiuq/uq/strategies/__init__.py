"""Strategies side by side on shared draws, and what they are worth."""
