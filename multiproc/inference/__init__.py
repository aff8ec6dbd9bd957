"""Fitting: the integrated likelihood, the PyMC models, the sampler and the optimiser."""
