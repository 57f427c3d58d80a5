"""Thresholds for reading the fitted models of other libraries."""

DIVERGED_SD = 100.0  # a standard deviation of the linear predictor that no converged fit has
MOST_STATUS_CODES = 5  # an event indicator may have been made from a column with this many codes, as by status == 2
MOST_ENCODED_LEVELS = 100  # a numeric column with more values is not a factor, even if a pipeline encodes it as one
AGREEMENT_OVER_CHANCE = 0.5  # Cohen's kappa above which a column is an edited copy of the model's, and not unrelated

# CoxTimeVaryingFitter's stored log-likelihood is one Newton step behind its coefficients, so it is compared loosely.
LEAST_LIKELIHOOD_GAIN = 1.0  # a smaller gain over the null model cannot tell the training rows from others
REPRODUCED_GAIN = 0.5  # the fraction of that gain that the rows must reproduce; mismatched covariates give about none

# A model has not converged if a Newton step would move some contrast of its coefficients by this many standard errors.
# The libraries' own stopping rules leave far less, and a smaller error changes no conclusion.
UNCONVERGED_STEP = 0.25
