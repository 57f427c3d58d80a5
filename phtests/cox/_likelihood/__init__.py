"""The one Cox likelihood: risk sets, sums over them, ties, penalties, the maximum and the baseline hazard.

The notation follows Therneau and Grambsch (2000). Row i has the covariates z_i, the case weight w_i, the at-risk
indicator Y_i(t), the linear predictor η_i and the risk score exp(η_i). Comments give an array's shape by its axes:

row
    A row of the data, sorted by stratum and then by time.
step
    One event, in the same order. Each contributes one term to the partial likelihood.
run
    The steps that are tied at one time in one stratum.
block
    An interval of time, common to all strata, on which the coefficients are constant.
column
    A covariate. Unless the user's units are mentioned, columns are centred and whitened (see `whitening`).
parameter
    An element of θ, from which a `Schedule` makes the coefficients β(t). With proportional hazards, θ is β.
unit
    An independent unit of a sandwich variance: a cluster, or else a row.

Read `layout`, `risk_sets`, `sums`, `partial` and `maximum` first, in that order. The other modules extend them.
"""
