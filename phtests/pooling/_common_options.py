"""The options of one FlexibleCox for all imputed data sets, with a term for each confirmed cause."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from .._thresholds.design import SMOOTHED_KNOTS
from ..cox._design.data import Part
from ..cox._design.extension import SCORE, Extension
from ..cox._model.fitted import Fitted
from ..reports._check_report import CheckReport


class TermOption(NamedTuple):
    """A term that a repair added, as an option of FlexibleCox."""

    kind: str
    key: Any  # its name in the options
    option: Any
    variables: frozenset[Hashable]
    needs: Part | None = None  # for a time-varying effect, the nonlinear term or interaction that varies


def _variables(model: Fitted, terms: Any) -> frozenset[Hashable]:
    return frozenset(model.spec.design.encoder.variables_in(terms))


def _added_terms(model: Fitted, extension: Extension) -> Iterator[TermOption]:
    options = extension.options(smoothed=True)
    for term in extension.curves:
        knots = options["nonlinear"][term] if isinstance(options["nonlinear"], dict) else None
        yield TermOption("curve", term, knots, _variables(model, [term]))
    for pair in extension.products:
        yield TermOption("interaction", pair, None, _variables(model, pair))
    for name, ends in extension.outlying.items():
        yield TermOption("rows", name, ends, frozenset([name]))
    parts = {str(part): part for part in extension.parts} | {f"{a}:{b}": Part((a, b)) for a, b in extension.products}
    for key, option in (options["time_varying"] or {}).items():
        variables = _variables(model, extension.terms_in(key, model.spec.design))
        yield TermOption("time", key, option, variables, parts.get(key))
    if options["together"] is not None:
        variables = _variables(model, extension.terms_in(SCORE, model.spec.design))
        yield TermOption("together", SCORE, options["together"], variables)


def _commonest(candidates: list[TermOption]) -> TermOption:
    """The commonest key, with its commonest option. Without a majority for some cut points, a spline is used."""
    key = Counter(added.key for added in candidates).most_common(1)[0][0]
    candidates = [added for added in candidates if added.key == key]
    text, count = Counter(repr(added.option) for added in candidates).most_common(1)[0]
    added = next(added for added in candidates if repr(added.option) == text)
    if added.kind not in ("time", "together") or 2 * count > len(candidates):
        return added
    return added._replace(option=dict.fromkeys(added.option, "spline") if isinstance(added.option, dict) else "spline")


def common_options(
    reports: Sequence[CheckReport],
    given: Extension | None,
    causes: list[tuple[str, tuple[Hashable, ...]]],
    violations: list[Hashable],
) -> dict[str, Any]:
    """`given` is the extension of the model that was checked, and `causes` are each a kind and its terms."""
    models = [report._require(report._model) for report in reports]
    first, given = models[0], given or Extension()
    candidates = [added for model in models for added in _added_terms(model, model.spec.extension)]
    selected: list[TermOption] = []
    for kind, terms in causes:
        variables = _variables(first, terms)
        if matching := [added for added in candidates if added.kind == kind and added.variables == variables]:
            selected.append(_commonest(matching))
    selected += _added_terms(first, given)

    time_varying: dict[Hashable, TermOption] = {}
    for added in (added for added in selected if added.kind == "time"):
        # A time-varying spline or interaction includes its main effects, so they cannot also vary separately.
        overlapping = [other for other in time_varying.values() if other.variables & added.variables]
        if not any(other.needs or added.needs for other in overlapping):
            time_varying.setdefault(added.key, added)
    together = [added for added in selected if added.kind == "together"][:1]
    for term in violations:
        if not any(_variables(first, [term]) <= added.variables for added in (*time_varying.values(), *together)):
            time_varying[term] = TermOption("time", term, "spline", frozenset())

    needed = [added.needs.terms for added in time_varying.values() if added.needs]
    knots = {terms[0]: None for terms in needed if len(terms) == 1}
    knots |= {added.key: added.option for added in selected if added.kind == "curve"}
    pairs = [terms for terms in needed if len(terms) == 2]
    pairs += [added.key for added in selected if added.kind == "interaction"]
    sized_knots = {term: size or SMOOTHED_KNOTS for term, size in knots.items()}
    options = {
        "time_varying": {key: added.option for key, added in time_varying.items()} or None,
        "nonlinear": sized_knots if any(knots.values()) else tuple(knots),
        "interactions": tuple(pair for k, pair in enumerate(pairs) if set(pair) not in map(set, pairs[:k])),
        "together": together[0].option if together else None,
        "outlying": {added.key: added.option for added in selected if added.kind == "rows"} or None,
        "max_blocks": given.max_blocks,
        "smoothing": "auto",
    }
    spec = first.spec
    hazard = "subdistribution" if spec.subdistribution else "cause-specific"
    base_options = {"ties": spec.ties, "penalizer": spec.penalizer, "dummies": reports[0]._dummies, "hazard": hazard}
    # With no term to add, it is the model as given.
    return base_options | (options if causes or violations or given.is_empty else given.options())
