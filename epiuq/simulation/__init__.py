"""Sets up runs of a model's draws, and labels the arrays that the engine returns."""
