"""The three tests of proportional hazards on one fit, with one error rate over all terms."""

import numpy as np
import pandas as pd

from .._core.errors import NotEstimableError, warn
from .._core.result import Result
from .._nulls.resampling import Resampler
from ._engine import combined
from ._engine.paths import ScorePaths
from ._engine.score_test import TimeInteraction
from .bagdonavicius_levuliene import baseline_distribution, crossing_result
from .schoenfeld import schoenfeld_result, transformed_time
from .score_process import METHOD, process_result


def three_tests(paths: ScorePaths, resampler: Resampler) -> tuple[dict[str, Result], pd.DataFrame]:
    """Each test's own result, and a table of p-values from the most suspect term down."""
    fit, terms = paths.fit, paths.terms
    try:
        transform, g = "km", transformed_time(fit.sets, "km")
    except NotEstimableError:
        warn("Late entry takes the Kaplan-Meier estimate to 0 early, so the Schoenfeld test uses the rank transform.")
        transform, g = "rank", transformed_time(fit.sets, "rank")
    drift = TimeInteraction(fit, g)
    crossing = TimeInteraction(fit, -baseline_distribution(fit, "mean"))
    null_suprema, null_analytic = combined.simulate(paths, [drift, crossing], resampler)
    results: dict[str, Result] = {
        "schoenfeld": schoenfeld_result(drift, terms, transform),
        "bagdonavicius": crossing_result(crossing, terms, "mean"),
        "score_process": process_result(METHOD, paths, paths.suprema(paths.observed)[0], null_suprema, resampler.seed),
    }
    first, second, process = (result.summary for result in results.values())
    order, unadjusted, adjusted = combined.adjust(
        np.minimum(first["p_value"], second["p_value"]).to_numpy(),
        process["statistic"].to_numpy(),
        null_analytic,
        null_suprema,
        strength=(np.maximum(first["statistic"], second["statistic"]) - first["df"]).to_numpy(),
    )
    own = {f"p_{name}": result.summary["p_value"] for name, result in results.items()}
    return results, pd.DataFrame({"p_value": adjusted, "p_unadjusted": unadjusted, **own}).iloc[order]
