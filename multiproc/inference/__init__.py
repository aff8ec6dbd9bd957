"""Fitting: the integral in `quadrature`, the two methods in `bayes` and `maximum`, and what those share."""
