"""Estimates with their errors and intervals, under any survey design and after imputation."""
