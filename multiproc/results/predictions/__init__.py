"""A fit's hazards and curves for chosen covariates."""
