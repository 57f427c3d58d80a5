"""The options of one FlexibleCox that mends the confirmed causes in every imputed data set."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from .._thresholds.design import SMOOTHED_KNOTS
from ..cox._design.data import Part
from ..cox._design.extension import SCORE, Extension
from ..cox._model.fitted import Fitted
from ..reports._check_report import CheckReport


class Mend(NamedTuple):
    """One addition of a repaired model."""

    kind: str
    key: Any  # its name in the options
    option: Any
    variables: frozenset[Hashable]
    needs: Part | None = None  # the curve or product that a change over time is of


def _variables(model: Fitted, terms: Any) -> frozenset[Hashable]:
    return frozenset(model.shell.encoder.variables_in(terms))


def _mends(model: Fitted, extension: Extension) -> Iterator[Mend]:
    options = extension.options(smoothed=True)
    for term in extension.curves:
        knots = options["nonlinear"][term] if isinstance(options["nonlinear"], dict) else None
        yield Mend("curve", term, knots, _variables(model, [term]))
    for pair in extension.products:
        yield Mend("interaction", pair, None, _variables(model, pair))
    for name, ends in extension.outlying.items():
        yield Mend("rows", name, ends, frozenset([name]))
    parts = {str(part): part for part in extension.parts} | {f"{a}:{b}": Part((a, b)) for a, b in extension.products}
    for key, option in (options["time_varying"] or {}).items():
        yield Mend("time", key, option, _variables(model, extension.terms_in(key, model.shell)), parts.get(key))
    if options["together"] is not None:
        yield Mend("together", SCORE, options["together"], _variables(model, extension.terms_in(SCORE, model.shell)))


def _commonest(mends: list[Mend]) -> Mend:
    """The commonest key, with its commonest option. Where the cuts disagree, a spline stands for them all."""
    key = Counter(mend.key for mend in mends).most_common(1)[0][0]
    mends = [mend for mend in mends if mend.key == key]
    text, count = Counter(repr(mend.option) for mend in mends).most_common(1)[0]
    mend = next(mend for mend in mends if repr(mend.option) == text)
    if mend.kind not in ("time", "together") or 2 * count > len(mends):
        return mend
    return mend._replace(option=dict.fromkeys(mend.option, "spline") if isinstance(mend.option, dict) else "spline")


def common_options(
    reports: Sequence[CheckReport],
    given: Extension | None,
    causes: list[tuple[str, tuple[Hashable, ...]]],
    violations: list[Hashable],
) -> dict[str, Any]:
    """`given` is the extension of the model that was checked, and `causes` are each a kind and its terms."""
    models = [report._require(report._model) for report in reports]
    first, given = models[0], given or Extension()
    offered = [mend for model in models for mend in _mends(model, model.extension)]
    chosen: list[Mend] = []
    for kind, terms in causes:
        variables = _variables(first, terms)
        if matching := [mend for mend in offered if mend.kind == kind and mend.variables == variables]:
            chosen.append(_commonest(matching))
    chosen += _mends(first, given)

    timed: dict[Hashable, Mend] = {}
    for mend in (mend for mend in chosen if mend.kind == "time"):
        # A curve's or a product's change holds that of its terms, so the two cannot both be there.
        rivals = [one for one in timed.values() if one.variables & mend.variables and (one.needs or mend.needs)]
        if not rivals:
            timed.setdefault(mend.key, mend)
    together = [mend for mend in chosen if mend.kind == "together"][:1]
    for term in violations:
        if not any(_variables(first, [term]) <= mend.variables for mend in (*timed.values(), *together)):
            timed[term] = Mend("time", term, "spline", frozenset())

    needed = [mend.needs.terms for mend in timed.values() if mend.needs]
    knots = {terms[0]: None for terms in needed if len(terms) == 1}
    knots |= {mend.key: mend.option for mend in chosen if mend.kind == "curve"}
    pairs = [terms for terms in needed if len(terms) == 2] + [one.key for one in chosen if one.kind == "interaction"]
    options = {
        "time_varying": {key: mend.option for key, mend in timed.items()} or None,
        "nonlinear": {term: size or SMOOTHED_KNOTS for term, size in knots.items()}
        if any(knots.values())
        else tuple(knots),
        "interactions": tuple(pair for k, pair in enumerate(pairs) if set(pair) not in map(set, pairs[:k])),
        "together": together[0].option if together else None,
        "outlying": {mend.key: mend.option for mend in chosen if mend.kind == "rows"} or None,
        "max_blocks": given.max_blocks,
        "smoothing": "auto",
    }
    hazard = "subdistribution" if first.subdistribution else "cause-specific"
    own = {"ties": first.ties, "penalizer": first.penalizer, "dummies": reports[0]._dummies, "hazard": hazard}
    # With nothing to mend, it is the model as given.
    return own | (options if causes or violations or given.is_empty else given.options())
