"""A LIPRO-style projection of a population by age, sex and marital status."""
