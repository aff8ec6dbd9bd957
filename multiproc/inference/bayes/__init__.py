"""The Bayesian fit, and the PyMC models."""
