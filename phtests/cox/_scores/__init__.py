"""Score tests and score processes at a fitted Cox model. The notation and the arrays' axes are `_likelihood`'s."""
