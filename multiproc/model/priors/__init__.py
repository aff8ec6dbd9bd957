"""The priors as numbers and in words, once the records have fixed their scales."""
