"""Dates in the forms that surveys store them."""
