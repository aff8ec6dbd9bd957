"""Synthetic histories from a model and its parameters."""
