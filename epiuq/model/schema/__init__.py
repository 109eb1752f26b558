"""The keys of a model, as plain data: their checks, their merging, and entries in CSV files."""
