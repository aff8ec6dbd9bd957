"""Formulas and conditions: parsing them, and computing them on rows."""
