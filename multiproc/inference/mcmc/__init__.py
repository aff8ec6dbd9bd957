"""Markov chains and their diagnostics, for any density."""
