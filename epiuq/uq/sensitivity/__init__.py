"""Sensitivity analysis. Every method samples one ``Response``, through one ``OutputCheck``."""
