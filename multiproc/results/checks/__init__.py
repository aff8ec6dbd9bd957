"""How well a fit describes its records, and how much its priors matter."""
