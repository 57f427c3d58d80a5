"""What one call of `check` did: a paragraph for a paper's methods, and the facts that reproduce it."""

from collections.abc import Collection

from .._core.version import __version__
from .._core.words import joined
from ..cox._causes.description import Description
from ..cox._design.data import CoxData
from ..cox._model.fitted import Fitted
from ._exposure import Exposure
from ._options import Options
from ._sentences import name_of

_TESTS = {
    "schoenfeld": "the Schoenfeld residual test (Grambsch and Therneau 1994)",
    "bagdonavicius": "the test of Bagdonavičius and Levulienė (2019)",
    "score_process": "the score process test (Lin, Wei and Ying 1993)",
}
_TIES = {"efron": "Efron's method", "breslow": "Breslow's method", "grouped": "the likelihood for grouped times"}


def model_words(model: Fitted) -> str:
    """As in "Cox model with the terms arm and age, stratified by site"."""
    spec = model.spec
    words = "Fine-Gray model (Fine and Gray 1999)" if spec.subdistribution else "Cox model"
    if spec.cause is not None:
        words += f" for {'' if spec.subdistribution else 'the hazard of '}cause {spec.cause}"
    terms = [*spec.design.terms, *(f"a spline in {term}" for term in spec.extension.curves)]
    terms += [f"{first}:{second}" for first, second in spec.extension.products]
    terms += [f"a time-varying effect of {term}" for term in spec.extension.timings]
    terms += [f"outlying values of {name}" for name in spec.extension.outlying]
    words = f"{'penalised ' * spec.penalised}{words} with the term{'s' * (len(terms) > 1)} {joined(terms)}"
    return words + (f", stratified by {joined(model.strata_columns)}" if model.strata_columns else "")


def _entry_words(rows: CoxData) -> list[str]:
    entry = rows.sample.entry
    if entry is None or not entry.any():
        return []
    if rows.subjects.in_doubt:
        return ["delayed entry or start-stop rows"]
    first = rows.subjects.first
    split = "start-stop rows" + " with time-dependent covariates" * rows.subjects.differ_in(*rows.design.columns)
    return ["delayed entry"] * bool(entry[first].any()) + [split] * (not first.all())


def procedure(given: Fitted, rows: CoxData, tests: Collection[str], options: Options, n_resamples: str) -> str:
    """The sentences that hold whatever was found."""
    features = [f"{_TIES[given.spec.ties]} for ties"]
    features += _entry_words(rows)
    features += [f"{'sampling' if rows.fractional else 'frequency'} weights"] * (rows.sample.weight is not None)
    features += ["an offset"] * (rows.offset is not None)
    features += [f"a {'cluster-' * (rows.cluster is not None)}robust variance"] * rows.sandwich
    adjusted = "by Bonferroni's method"
    if "score_process" in tests:
        adjusted = f"by step-down resampling (Westfall and Young 1993) with {n_resamples} simulated score paths"
    return (
        f"Proportional hazards were checked with phtests {__version__} in a {model_words(given)}. The analysis used "
        f"{joined(features)}. Each term was tested{', without the penalty,' * given.spec.penalised} by "
        f"{joined(words for name, words in _TESTS.items() if name in tests)}. The p-values were combined, and adjusted "
        f"across terms, {adjusted}, at a family-wise level of {options.alpha:g}. Time-varying effects, nonlinear "
        "effects, interactions and outlying values were sought by stepwise selection, and a departure shown to be "
        f"within a factor of {options.margin:g} in the hazard ratio was taken as negligible."
    )


def findings(description: Description) -> str:
    sentences = ["A global Schoenfeld test covered all terms jointly."] * (description.global_test is not None)
    if not (added := [name_of(one.candidate) for one in description.added_terms]):
        return " ".join([*sentences, "The selection added nothing to the model."])
    selected = f"The selection added {joined(added)}. As the data chose the form, its intervals are descriptive."
    return " ".join([*sentences, selected])


def exposure_methods(exposure: Exposure | None) -> str:
    """It starts with a space, and names only the figures that the report has."""
    if exposure is None:
        return ""
    measures = set(exposure.summary["measure"])
    text = f" The test of the exposure, {exposure.term}, was not adjusted for testing the other terms."
    if "hazard ratio repaired" in measures:
        by_period = ", overall and by period," * ("hazard ratio by period" in measures)
        text += f" Its hazard ratios{by_period} were estimated without shrinkage, with any misfit that was found in the"
        text += " other terms allowed for."
    for measure, words in (("survival", "survival and restricted mean"), ("incidence", "incidence and time lost")):
        if f"{measure} difference" in measures:
            text += f" Differences in {words} were standardised to the study's subjects, with delta-method intervals."
    return text
