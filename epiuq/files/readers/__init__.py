"""From a table to what a model takes: case data, covariates, matrices and draws."""
