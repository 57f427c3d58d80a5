"""Validated input, risk tables, null samplers, and the bases of results and estimators."""
