"""Simulation studies: simulate, fit and summarise, many times over."""
