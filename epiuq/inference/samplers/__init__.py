"""Ways to draw from a ``LogDensity``. They know nothing of models or data."""
