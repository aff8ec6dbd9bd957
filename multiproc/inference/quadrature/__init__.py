"""The likelihood with the random effects integrated out. docs/likelihood.md derives it."""
