"""The shape of the hazard ratio of two groups."""
