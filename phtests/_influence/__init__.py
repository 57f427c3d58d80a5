"""Group comparisons with sampling weights, clusters or covariates, where an error is a sum over independent units."""
