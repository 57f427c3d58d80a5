"""The report of `check`: the verdict first, then each finding, its plots, and the repaired model."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._core.aliases import Label, Progress, RandomState
from .._core.display import Block, p_equals, with_p_value_bounds
from .._core.errors import InputError, listing, recorded_warnings, warn
from .._input.options import choice
from ..cox._base import CoxResult
from ..cox._causes.influence import dfbetas
from ..cox._causes.observed import Observed
from ..cox._design.data import CoxData, fingerprint
from ..cox._design.extension import Extension
from ..cox._likelihood.maximum import maximise
from ..cox._likelihood.parameters import Parameters
from ..cox._model.fitted import Fitted
from ..cox.flexible import FlexibleCox, repaired
from ._base import Report
from ._exposure import Exposure
from ._findings import Cause, Finding, FormFinding, causes_from_views
from ._lifelines_code import simple_repair_code
from ._options import Options
from ._records_table import COLUMNS
from ._sentences import p_words
from ._simple_repair import simple_repair
from ._verdict import Verdict
from .validation import Validation, validate

PlotKind: TypeAlias = Literal["effects", "form", "residuals", "log-log", "fit", "influence"]

_NOT_STORED: Any = None  # the default of an attribute that every new report has
_DESCRIPTIVE = "The model was chosen from the data, so its intervals and p-values are descriptive."
_MOST_IN_OPENING = 5  # causes; the rest wait for the details
_SHOWN_PANELS = 9  # in each picture of the page
_MOST_PANELS = 24  # more cannot be read on a page


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckReport(Report):
    """What `check` found.

    Attributes
    ----------
    verdict : str
        The report's opening sentences: the subjects and events, and what was found.
    exposure : object or None
        If `check` was given one: its own ``p_value``, not adjusted for testing the other terms; its ``verdict``; and
        its ``summary``, with ``measure``, ``comparison``, ``period``, ``estimate``, ``lower`` and ``upper``. A figure
        that is withheld is in its ``records`` only, and its ``notes`` say why.
    methods_text : str or None
        A paragraph on this analysis for a paper's methods. None in a report stored by phtests 0.3.0 or earlier.
    causes : list of Cause
        What is wrong, the most important first. The next five attributes list the same findings by term.
    violations : list
        The terms whose hazard ratio changes with time, even if one cause covers several. `p_value` is about these.
    findings : dict
        A `Finding` for each of the `violations`.
    nonlinear, interactions : list
        The terms that need a curve, and the pairs of terms, or of a term and a stratum, that interact.
    form_findings : dict
        A `FormFinding` for each of those terms and pairs.
    summary : pandas.DataFrame
        From the most significant term down. ``p_value`` combines the three tests and is adjusted across terms, and
        ``p_unadjusted`` only combines them; both allow for the other causes. The single tests' columns are those of
        the model as given. ``max_change`` is the 95% upper limit of the term's largest hazard ratio over its smallest.
    p_value : float
        The smallest of the terms' adjusted p-values for change over time.
    global_p_value : float or None
        The joint Schoenfeld test of all terms, once any curves, interactions and outliers that were found are in the
        model. It can see many small changes that `p_value` misses. None if it is not estimable.
    records : pandas.DataFrame
        A row for each figure behind the sentences, tables and plots:

        - ``cause``: its position in `causes`, or missing for a term without one.
        - ``measure``: "hazard ratio"; "survival difference", the repair less the repair without this cause; or
          "largest change", whose ``upper`` is the summary's ``max_change``.
        - ``term``, ``variable``, ``reference``, ``value``: what is compared. A level of a set of dummies is its
          column's name, or None if all are zero. For survival, ``value`` names the group.
        - ``given``: a dict of the values of the variables with which it interacts.
        - ``start``, ``end``: the period, which includes its end. Survival is at ``end``, conditional on ``start``.
        - ``estimate``, ``lower``, ``upper``: with 95% limits, from the repair without the model's penalty. Effects
          that change together are refitted with a change for each, so that every hazard ratio is the variable's own.
        - ``as_given``: the same hazard ratio in the model as given.
        - ``rows``, ``events``: the fewest rows near either value, and all the events in the period.
        - ``withheld``: None, or the reason why the figure appears nowhere else.
        - ``quoted``: whether the description of its cause quotes it.
    results : dict
        The "schoenfeld", "bagdonavicius" and "score_process" tests of the model as given.
    alpha, margin : float
        The arguments of `check`.
    n_resamples : int
        The number of simulated score paths.
    notes : tuple of str
        What was done, and any warnings.
    ties : {"efron", "grouped"}
        The likelihood that was used.
    """

    violations: list[Hashable]
    findings: dict[Hashable, Finding]
    # A report stored by version 0.1.0 lacks the rest. It has these defaults, but gets `causes` on loading.
    nonlinear: list[Hashable] = _NOT_STORED
    interactions: list[tuple[Hashable, Hashable]] = _NOT_STORED
    form_findings: dict[Hashable, FormFinding] = _NOT_STORED
    margin: float | None = None
    ties: str = "efron"
    causes: list[Cause] = _NOT_STORED
    # One stored by 0.3.0 or earlier gets its `verdict` on loading, and has no global test or records.
    verdict: str = _NOT_STORED
    global_p_value: float | None = None
    records: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))
    exposure: Exposure | None = None
    methods_text: str | None = None
    _procedure: str = ""  # the part of `methods_text` that does not depend on what was found
    _facts: dict[str, str] = field(default_factory=dict)
    _model: Fitted | None = None
    _rows: CoxData | None = None
    _plots: Any = None
    _model_doubts: tuple[str, ...] = ()  # the warnings that `repair` repeats
    _data_notes: tuple[str, ...] = ()  # the warnings, and how the data were read, which `pool` repeats
    _dummies: Any = "auto"
    _labels: pd.Index | None = None
    _options: Options | None = None
    _suspicions: tuple[str, ...] = ()
    _advice: tuple[str, ...] = ()
    _the_rest: tuple[str, ...] = ()  # sentences on what was significant but negligible
    _misfit_left: tuple[str, ...] = ()

    @classmethod
    def _upgraded(cls, fields: dict[str, Any]) -> dict[str, Any]:
        if fields.get("causes") is None:
            forms = fields.get("form_findings") or {}
            fields["causes"] = causes_from_views(fields["findings"], forms, fields["summary"]["p_value"])
        causes = [cause for cause in fields["causes"] if cause._matters]
        fields["verdict"] = Verdict(
            p_values=dict(fields["summary"]["p_value"].items()),
            alpha=fields["alpha"],
            margin=fields.get("margin"),
            n_resamples=fields["n_resamples"],
            changing=[term for cause in causes if cause.kind in ("time", "together") for term in cause.terms],
            forms=[(cause.kind, cause.terms) for cause in causes if cause.kind not in ("time", "together")],
        ).text()
        return super()._upgraded(fields)

    def _stored_fields(self) -> dict[str, Any]:
        """A stored report drops the rows, so it stays small. Its residuals still reveal single patients' covariates."""
        if self._model is None:
            return vars(self)
        with suppress(InputError):
            self._observed(list(self.summary.index[:_MOST_PANELS]))
        estimates = replace(self._model.estimates, baseline=self._model.estimates.baseline.thinned())
        return vars(self) | {"_rows": None, "_labels": None, "_model": replace(self._model, estimates=estimates)}

    def _training_rows(self) -> CoxData | None:
        """The rows, if unchanged. Those of a large model are the caller's own arrays, which may have been edited."""
        intact = self._rows is not None and fingerprint(self._rows) == self._require(self._model).training.fingerprint
        return self._rows if intact else None

    def _rows_for(self, what: str) -> CoxData:
        if (rows := self._training_rows()) is None:
            raise InputError(f"{what} needs the training rows, which were edited or not stored. Run check again.")
        return rows

    def _observed(self, terms: list[Hashable]) -> dict[Hashable, pd.DataFrame]:
        """Observed and expected curves. They cost passes over the rows, so they are computed on demand and cached."""
        cached = self._require(self._plots)["observed"]
        if missing := [term for term in terms if term not in cached]:
            rows = self._rows_for("This plot")
            with np.errstate(all="ignore"), recorded_warnings(mute=True):
                observed = Observed(maximise(rows, self.ties, limits=True))
                cached |= {term: observed.by_term(term) for term in missing}
        return {term: cached[term] for term in terms}

    def repair(self, *, simple: bool = False) -> FlexibleCox:
        """The model with every cause allowed for.

        Its form was chosen from the data, so its intervals and p-values are descriptive.

        Parameters
        ----------
        simple : bool, default False
            True gives an unshrunk model that can be written down: named transforms, products, and at most three
            periods at round times, as its ``formula_`` and ``time_varying``. It warns of a finding that no such form
            fits. A penalised model or a pipeline is refused.

        Returns
        -------
        FlexibleCox
            By default it has ``smoothing="auto"``, which shrinks each added term towards the model as given. If
            nothing was found, it is the model as given.
        """
        if simple:
            return self._simple_repair()
        model, rows = self._require(self._model), self._training_rows()
        rows = None if rows is None else rows.plain().detached()
        for warning in self._model_doubts:
            warn(warning)
        notes = (_DESCRIPTIVE,) if self.causes or self._the_rest else ()
        model = model.with_training(time_unit=None if self._options is None else self._options.time_unit)
        return repaired(model, rows, (*notes, *self._model_doubts), self._dummies)

    def _simple_repair(self) -> FlexibleCox:
        rows, smooth = self._rows_for("The simple repair"), self._require(self._model)
        for warning in self._suspicions:
            warn(warning)
        notes = (*([_DESCRIPTIVE] if self.causes else []), *self._suspicions)
        return simple_repair(
            rows, smooth, self.violations, self._require(self._options).time_unit, self._dummies, notes
        )

    @property
    def code(self) -> str:
        """lifelines code that fits the model of ``repair(simple=True)``, as ``repaired``, with the same coefficients.

        It reads the training rows ``data``; and ``model`` too, unless those are a pandas frame that lifelines fitted.
        """
        return simple_repair_code(self._simple_repair(), self._rows_for("code"))

    def validate(
        self,
        n_folds: int = 5,
        *,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> Validation:
        """Whether the repair predicts new rows better than the model as given.

        Selection runs again in each fold, so the repair is scored only on rows that had no part in choosing it.

        Parameters
        ----------
        n_folds : int
            The number of folds. The rows of a cluster, or of one subject, stay in one fold.
        random_state : int, Generator or None
            Draws the folds. By default the seed of `check` does.
        n_jobs : int or None
            The number of folds to work on at once; -1 for all cores.
        progress : bool or "auto"
            With "auto", a bar appears after two seconds.

        Returns
        -------
        Validation
            Both models' cross-validated log score, Brier score, concordance and calibration, with a ``verdict``.
        """
        rows = self._rows_for("validate")
        if rows.options.subdistribution:
            raise InputError(
                "validate cannot score a Fine-Gray model: its scores take other causes as censoring. Compare "
                "model.score and repair().score on rows that check has not seen."
            )
        return validate(rows, self._require(self._options), n_folds, random_state, n_jobs, progress)

    def influence(self) -> pd.DataFrame:
        """How far each row moves each coefficient of the model as given, in standard errors: R's ``dfbetas``.

        Returns
        -------
        pandas.DataFrame
            A row for each of `data`, with its label, and a column for each coefficient. A value is positive if the
            coefficient would be smaller without the row.
        """
        return self._influence()[0]

    def _influence(self) -> tuple[pd.DataFrame, dict[Hashable, list[int]]]:
        """The table of dfbetas, and each term's columns in it."""
        rows = self._rows_for("influence")
        with np.errstate(all="ignore"), recorded_warnings(mute=True):
            fit = maximise(rows, self.ties, limits=True)
            parameters = Parameters(fit.sets, rows.options.extension or Extension())
            values = dfbetas(fit, parameters.to_user)
        design = fit.sets.data.design
        raw = dict(zip(design.names, design.raw_units()[0], strict=True))
        names = pd.Index([raw.get(name, name) for name in parameters.names], name="covariate", tupleize_cols=False)
        columns_of = {
            term: np.flatnonzero(np.isin(parameters.column, positions)).tolist()
            for term, positions in design.terms.items()
        }
        return pd.DataFrame(values, self._labels, names), columns_of

    def _largest_dfbetas(self, terms: list[Hashable]) -> pd.DataFrame:
        """For each term and row, the influence on whichever of the term's coefficients it moves most."""
        (table, columns_of), sample, frames = self._influence(), self._rows_for("influence").sample, []
        for term in terms:
            values = table.to_numpy()[:, columns_of[term]]
            largest = values[np.arange(len(values)), np.nan_to_num(np.abs(values)).argmax(axis=1)]
            columns = {
                "row": table.index.to_flat_index(),
                "time": sample.time,
                "event": sample.event,
                "influence": largest,
            }
            frames.append(pd.DataFrame({"term": [term] * len(values), **columns}))
        return pd.concat(frames, ignore_index=True)

    @property
    def _schoenfeld(self) -> CoxResult:
        result = self.results["schoenfeld"]
        assert isinstance(result, CoxResult)
        return result

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each coefficient over time, for one unit, with a pointwise 95% band. The plot shows it for ``units``.

        It is ``fitted`` by the repaired model for a flagged term, and smoothed from that model's residuals otherwise.
        It is missing where its record is withheld, or its band is too wide to mean anything.
        """
        return self.results["schoenfeld"].plot_data if self._plots is None else self._plots["effects"].copy()

    def _terms(self, kind: str, terms: Any) -> dict[Hashable, float]:
        if choice("kind", kind, get_args(PlotKind)) != "form":
            return _chosen(dict(self.summary["p_value"].items()), terms)
        if not (p_values := self._require(self._plots)["form"][1]):
            raise InputError("kind='form' needs a continuous term, but the model has none that could bend.")
        return _chosen(p_values, terms)

    def curves(self, kind: PlotKind = "effects", terms: Label | list[Label] | None = None) -> pd.DataFrame:
        """The numbers behind ``plot(kind=kind, terms=terms)``.

        Parameters
        ----------
        kind : {"effects", "form", "residuals", "log-log", "fit", "influence"}
            Log hazard ratios over time; each continuous term's curve; scaled Schoenfeld residuals; log-minus-log
            curves; observed and predicted survival; or each row's largest dfbetas for each term.
        terms : name, list of names or None
            By default the 24 most significant.

        Returns
        -------
        pandas.DataFrame
            A long table, with a row for each plotted point and a column ``term``.
        """
        chosen = list(self._terms(kind, terms))
        if kind in ("log-log", "fit"):
            return pd.concat(self._observed(chosen).values(), ignore_index=True)
        if kind == "influence":
            return self._largest_dfbetas(chosen)
        if kind == "form":
            frame = self._plots["form"][0]
        else:
            frame = self.plot_data if kind == "effects" else self._schoenfeld.residuals
        return frame[frame["term"].isin(chosen)].reset_index(drop=True)

    def plot(
        self,
        ax: AxesLike = None,
        *,
        kind: PlotKind = "effects",
        terms: Label | list[Label] | None = None,
    ) -> PlotAxes:
        """Draw a panel for each term.

        Parameters
        ----------
        ax : Axes, array of Axes or None
            An Axes for each panel, or one whose space the panels share. By default a new figure is made.
        kind : {"effects", "form", "residuals", "log-log", "fit", "influence"}
            The hazard ratio over time, or a continuous term's curve, with an orange title if flagged. The rest are
            for the model as given: scaled Schoenfeld residuals; log-minus-log curves, adjusted for the other terms;
            observed against predicted survival; and each row's `influence`, with the largest labelled.
        terms : name, list of names or None
            By default the 24 most significant.

        Returns
        -------
        Axes or numpy.ndarray of Axes
            The one panel, or an array of several.
        """
        from ..plotting import cox, observed
        from ..plotting.influence import plot_influence

        p_values, result = self._terms(kind, terms), self._schoenfeld
        time_name = result._time_name if self._model is None else self._model.training.time_scale
        time_name = time_name if self._options is None else self._options.time_unit or time_name
        if kind == "form":
            return cox.plot_forms(self._plots["form"][0], p_values, ax, dict.fromkeys(self.nonlinear, "not linear"))
        if kind == "residuals":
            tested = [term for term in p_values if term in result.summary.index]
            return observed.plot_residuals(result.residuals, result.effects, tested, time_name, ax)
        if kind == "influence":
            return plot_influence(self._largest_dfbetas(list(p_values)), list(p_values), time_name, ax)
        if kind != "effects":
            curves = self._observed(list(p_values))
            cause, origin = self._require(self._model).spec.cause, self._plots.get("first entry", 0.0)
            return observed.plot_observed(kind, curves, time_name, cause, ax, origin)
        patterns = {term: finding.pattern for term, finding in self.findings.items()}
        patterns |= (self._plots or {}).get("patterns", {})  # a panel's word must hold for every curve in it
        return cox.plot_effects(self.plot_data, p_values, time_name, ax, patterns, self.n_resamples)

    def _figures(self) -> list[Any]:
        """The terms that change, or the most significant; the curves; and the rows, if some cause is about them."""
        figures = [self.plot(terms=(self.violations or list(self.summary.index))[:_SHOWN_PANELS])]
        if self.nonlinear:
            figures.append(self.plot(kind="form", terms=self.nonlinear[:_SHOWN_PANELS]))
        by_rows = [term for cause in self.causes if cause.rows or cause.rests_on for term in cause.terms]
        if (terms := [term for term in self.summary.index if term in by_rows]) and self._rows is not None:
            with suppress(InputError):
                figures.append(self.plot(kind="influence", terms=terms[:_SHOWN_PANELS]))
        return figures

    def __repr__(self) -> str:
        outlying = [term for cause in self.causes if cause.rows for term in cause.terms]
        more: dict[str, list[Any]] = {
            "nonlinear": self.nonlinear,
            "interactions": self.interactions,
            "outlying rows": outlying,
        }
        listed = (listing(self.violations) or "none found") + "".join(
            f"; {k}: {listing(v)}" for k, v in more.items() if v
        )
        return f"<Proportional hazards check: {p_equals(self.p_value, self.n_resamples)}; violations: {listed}>"

    def _provenance(self) -> list[Block]:
        if self.methods_text is None:
            return []
        facts = self._facts | {"seed": str(self._require(self._options).seed)}
        return [("heading", "Methods"), ("text", self.methods_text), ("facts", facts)]

    def _blocks(self) -> list[Block]:
        """The verdict, the findings and the advice; then the pictures; then the details."""
        important = [cause for cause in self.causes if cause._matters]
        findings: list[Block] = []
        for number, cause in enumerate(important, 1):
            title = f"{number}. {cause.title.removesuffix('.')} ({p_words(cause.p_value, self.n_resamples)})."
            findings.append(("finding", (title, cause.description.removeprefix(cause.title).strip())))

        page: list[Block] = [("heading", "Proportional hazards check"), ("text", self.verdict)]
        if self.exposure is not None:
            rest = self.verdict.removeprefix(self.exposure.verdict).strip()
            page[1:] = [*self.exposure._blocks(), ("heading", "The whole model"), ("text", rest)]
        page += findings[:_MOST_IN_OPENING]
        if later := findings[_MOST_IN_OPENING:]:
            page.append(
                ("text", f"{len(later)} smaller {'cause is' if len(later) == 1 else 'causes are'} in the details.")
            )
        page += [("text", words) for words in self._misfit_left]
        page += [("finding", ("Check the data.", words)) for words in self._suspicions]
        if advice := self._advice or dict.fromkeys(cause.advice for cause in important):
            page += [("heading", "What to do"), *(("text", words) for words in advice)]

        table = with_p_value_bounds(self.summary[["p_value", "p_schoenfeld"]], self.n_resamples)
        page += [("figures", None), ("heading", "Details"), ("table", table), *later]
        if slight := [cause.title for cause in self.causes if not cause._matters]:
            page.append(("finding", (f"Negligible, within a factor of {self.margin:g}:", " ".join(slight))))
        if self._model is None:  # no repair was stored
            page += [("code", finding.code) for finding in self.findings.values()]
        return page + [("note", note) for note in self.notes if note not in self._suspicions]


def _chosen(p_values: dict[Hashable, float], terms: Any) -> dict[Hashable, float]:
    if terms is None:
        return dict(list(p_values.items())[:_MOST_PANELS])
    terms = terms if isinstance(terms, list) else [terms]
    if not terms or not all(isinstance(term, Hashable) and term in p_values for term in terms):
        raise InputError(f"terms must name some of {listing(p_values, 15)} for this plot; got {terms!r}.")
    return {term: p_values[term] for term in terms}
