"""Everything that `check` works out: the tests, the causes, the repaired model, and the numbers behind its plots."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.confidence import Z95
from ..._core.errors import InputError, NotEstimableError, recorded_warnings
from ..._core.matrices import Spectrum
from ..._nulls.resampling import Resampler
from ..._thresholds.check import GROUPED_TIE_BIAS, STRONG_PULL, UNDONE
from ..._thresholds.cox import SEARCH_BLOCKS
from .._design.data import CoxData
from .._design.splines import SHOWN
from .._design.variables import known_quantiles
from .._doubts import check_sample, doubt_model
from .._likelihood.grouped import tie_bias
from .._likelihood.limits import informative
from .._likelihood.maximum import NoMaximum, maximise
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._model.fitted import Fitted
from .._scores.curve_trials import curve_frame, straight_slope
from .._scores.effects import Effects
from .._scores.grid import TimeGrid
from .influence import dfbetas
from .kind import Suspect
from .kinds.curve import Bending
from .kinds.time import change_of
from .repair import Repair
from .row_groups import Gap, GroupSurvival
from .search import Search, paths_as_given
from .sizes import Sizer, ruled_out
from .suspicions import suspicions
from .three_tests import ThreeTests
from .time_shapes import steps_across_thirds

MakeResampler = Callable[[int, int], Resampler]  # for a number of path cells and of terms


def _maximum(data: CoxData) -> Likelihood:
    """With Efron's ties, unless their bias could show in a test."""
    try:
        fit = maximise(data, "grouped" if data.grouped else "efron", limits=True)
    except NoMaximum as error:
        if data.extension is None or not data.extension.smoothed:
            raise
        raise NotEstimableError(
            "model is smoothed, and is tested without its shrinkage. These events are too few for that: a coefficient "
            "would be infinite. Check the model that it mends, and use that report's validate()."
        ) from error
    check_sample(fit)
    if tie_bias(fit)[1] > GROUPED_TIE_BIAS:
        return maximise(data, "grouped", fit.sets, fit.beta, limits=True)
    return fit


def _search(fit: Likelihood, alpha: float, margin: float, make_resampler: MakeResampler) -> Search:
    paths = paths_as_given(fit)
    resampler = make_resampler(paths.cells, len(paths.terms))
    return Search(ThreeTests(paths, resampler), alpha, margin, resampler)


def repair(data: CoxData, alpha: float, margin: float, make_resampler: MakeResampler) -> Repair:
    return Repair(_search(_maximum(data), alpha, margin, make_resampler))


class Diagnosis:
    def __init__(self, data: CoxData, alpha: float, margin: float, make_resampler: MakeResampler) -> None:
        self.repair = found = repair(data, alpha, margin, make_resampler)
        self.search, self.final, self.rows, self.cases = found.search, found.final, found.rows, found.cases
        self.given, self.model, self.resampler = found.given.model, found.fit.model, found.search.resampler
        self.as_given = self.search.as_given
        fit = self.as_given.paths.fit
        self.design, self.terms = fit.sets.data.design, list(fit.sets.data.design.terms)
        if self.as_given.paths.terms != self.terms:  # the single tests keep the model's own terms
            self.as_given = ThreeTests(paths_as_given(fit, self.terms), self.resampler)
        self.suspicions = suspicions(fit)
        with recorded_warnings(mute=True) as self.model_doubts:
            doubt_model(self.model, found.fit.likelihood)
        # Where nothing is smoothed, the plots and limits are at the unpenalised maximum, as the tests are.
        self.fit = fit if found.fit.smoother is None else found.fit.likelihood
        self.sizer = Sizer(self.model, self.given, self.fit.sets)
        self.comparisons = {term: self.sizer.comparisons(term) for term in self.terms}

    def own_terms(self, suspect: Suspect) -> tuple[Hashable, ...]:
        """The model's own terms that a cause is about, and any stratum."""
        terms = self.search.kinds[suspect.kind].terms(suspect.subject)
        return tuple(member for term in terms for member in self.members(term))

    def p_value(self, suspect: Suspect) -> float:
        """On the scale on which at most `alpha` makes a violation, for a cause that does."""
        return self.cases[suspect].evidence.p_value / self._share(suspect)

    def _share(self, suspect: Suspect) -> float:
        kind = self.search.kinds[suspect.kind]
        return kind.share if kind.is_over_time else 1.0

    @cached_property
    def changing(self) -> dict[Hashable, Suspect]:
        """Each term whose hazard ratio changes, with the cause; a change of its own comes before a shared one."""
        found: dict[Hashable, Suspect] = {}
        for suspect in sorted(self.cases, key=lambda suspect: -len(self.own_terms(suspect))):
            kind = self.search.kinds[suspect.kind]
            for term in kind.terms(suspect.subject) if kind.is_over_time else ():
                floors = self._floors(term)
                found |= {member: suspect for member, floor in floors.items() if floor <= self.search.alpha}
        return found

    @cached_property
    def p_values(self) -> pd.DataFrame:
        """For change over time, each with the other causes allowed for, from the most suspect term down."""
        table = self.final.tests.table
        own: dict[Hashable, Any] = {}
        rows = dict(zip(table.index, table.to_numpy().tolist(), strict=True))
        for term in [term for term in rows if term in self.search.terms]:
            members = self.members(term)
            suspect = next((self.changing[member] for member in members if member in self.changing), None)
            if suspect is None:
                own |= dict.fromkeys(members, rows[term])
            else:
                p_values = self.p_value(suspect), self.cases[suspect].evidence.p_unadjusted
                own |= {member: np.maximum(p_values, floor) for member, floor in self._floors(term).items()}
        own |= dict.fromkeys(set(own) - set(informative(self.as_given.paths.fit, list(own))), (1.0, 1.0))
        order = sorted(own, key=lambda term: own[term][0])
        index = pd.Index(order, name="term", tupleize_cols=False)
        return pd.DataFrame([own[term] for term in order], index, table.columns)

    def members(self, term: Hashable) -> list[Hashable]:
        """The model's own terms in a set of dummies; any other term stands for itself."""
        if term in self.design.terms or term not in self.design.groups:
            return [term]
        return [own for own, positions in self.design.terms.items() if positions[0] in self.design.groups[term]]

    def _floors(self, term: Hashable) -> dict[Hashable, float]:
        """A dummy has its set's p-value, or that of its own change if that is larger, unless it changes most."""
        members, fit = self.members(term), self.final.fit
        if len(members) == 1 or term not in self.final.extension.timings:
            return dict.fromkeys(members, 0.0)
        part, floors = Parameters(fit.sets, self.final.extension).time_parts[term], {}
        for member in members:
            place = self.design.groups[term].index(self.design.terms[member][0])
            own = np.kron(np.eye(len(part.mean)), part.to_columns[place])
            variance = Spectrum(own @ fit.covariance[part.place, part.place] @ own.T)
            floors[member] = float(special.chdtrc(len(own), variance.chi_square(own @ fit.beta[part.place])))
        return floors | {min(floors, key=floors.__getitem__): 0.0}

    def importance(self, suspect: Suspect) -> float:
        """The likelihood that the cause's mend gains. Outlying rows come first, since the rest assume them mended."""
        if suspect in self.search.start.settings:
            return np.inf
        needed = self.search.kinds[suspect.kind].needs(suspect.subject)
        return self.cases[suspect].gain + (self.cases[needed].gain if needed in self.cases else 0.0)

    def ruled_out(self, flagged: list[Hashable]) -> dict[Hashable, float]:
        """For each other term: the most that its ratio can change. If it is held constant, that is across thirds."""
        own, others = self.model.extended_terms, [term for term in self.terms if term not in flagged]
        constant = [term for term in others if self.model.timing_of(term) is None]
        limits = {term: change_of(self.sizer, term).spread.upper for term in others if term not in constant}
        if not constant:
            return limits
        tests = self.final.tests
        grid = tests.paths.grid if self.fit is self.final.fit else TimeGrid(self.fit, SEARCH_BLOCKS)
        steps = steps_across_thirds(grid, tests.drift, constant)
        return limits | {term: ruled_out(self.comparisons[term].rows[:, own[term]], *steps[term]) for term in constant}

    def has_empty_period(self, term: Hashable, cuts: list[float]) -> bool:
        """Whether some level has no events in a period, so that a fit without a penalty has no maximum."""
        sample = self.rows.sample
        columns = np.array([self.design.columns[j][sample.event] for j in self.design.terms[term]])
        period = np.searchsorted(cuts, sample.time[sample.event])
        ranks = [
            np.linalg.matrix_rank(own - own[:, :1]) for own in (columns[:, period == k] for k in np.unique(period))
        ]
        return bool(min(ranks) < len(columns))

    @cached_property
    def _survival(self) -> GroupSurvival:
        return GroupSurvival(self.model, self.fit.sets)

    @cached_property
    def _without(self) -> dict[Suspect, Fitted]:
        return {suspect: self.repair.without(suspect) for suspect in self.cases}

    def is_against_given(self, suspect: Suspect) -> bool:
        return self._without[suspect] is self.given

    def survival_gap(self, suspect: Suspect, terms: tuple[Hashable, ...] | None = None) -> Gap:
        """What this cause's own mend does to survival."""
        terms = terms or self.search.kinds[suspect.kind].grouped_by(suspect.subject)
        return self._survival.gap(self.model, self._without[suspect], terms)

    def resting_row(self, suspect: Suspect) -> tuple[int, float] | None:
        """A row without which the finding would be gone, and the p-value then.

        Almost any row can undo a borderline finding. So the row must undo it by far, or stand out by its influence.
        """
        if suspect in self.search.needed(self.final):
            return None
        case, level = self.cases[suspect], self.search.level(suspect)
        bars = {case.heaviest_row: max(level, UNDONE * case.evidence.p_value)}
        if (
            suspect in self.final.settings
            and suspect not in self.search.start.settings
            and case.evidence.p_value > level / 100
        ):
            bars[self._most_influential(suspect)] = level
        for row, bar in bars.items():
            if row is not None and (p_value := self._p_value_without(row, suspect)) > bar:
                return row, min(p_value / self._share(suspect), 1.0)
        return None

    def _most_influential(self, suspect: Suspect) -> int | None:
        fit = self.as_given.paths.fit
        columns = [j for term in self.own_terms(suspect) for j in self.design.terms.get(term, ())]
        to_user = np.pad(fit.sets.basis.to_original[columns], ((0, 0), (0, len(fit.beta) - len(fit.sets.z))))
        pulls = np.nan_to_num(np.abs(dfbetas(fit, to_user))).max(axis=1)
        return int(pulls.argmax()) if pulls.max() > STRONG_PULL else None

    def _p_value_without(self, row: int, suspect: Suspect) -> float:
        """With the other causes allowed for. It is 0 if the rest cannot be fitted."""
        search, others = self.search, {one: own for one, own in self.final.settings.items() if one != suspect}
        rest = self.rows.take(np.delete(np.arange(len(self.rows.sample.time)), row))
        with suppress(InputError), recorded_warnings(mute=True):
            fit = maximise(replace(rest, extension=search.extension(others)), self.fit.ties, limits=True)
            again = _search(fit, search.alpha, search.margin, lambda *_: self.resampler)
            return again.evidence(again.start, suspect).p_value
        return 0.0

    def effects(self, flagged: list[Hashable]) -> pd.DataFrame:
        """Each comparison over time: from the repaired model if that made it change, else from the residuals."""
        model, parts = self.model, []
        smooth = Effects.of_contrasts(self.fit, {term: found.rows for term, found in self.comparisons.items()})
        for term, found in self.comparisons.items():
            frame = smooth.smoothed([term])
            which = frame["column"].to_numpy(int) - smooth.terms[term][0]
            logs = frame[["coefficient", "lower", "upper", "constant"]].to_numpy().copy()
            if fitted := model.timing_of(term) is not None and (term in flagged or self.given.timing_of(term) is None):
                rows = found.rows[which]
                value, error = model.estimate(model.functions(frame["time"].to_numpy()) * rows[:, model.column])
                average = model.estimate(self.sizer.averaged(model, rows))[0]
                logs = np.column_stack([value, value - Z95 * error, value + Z95 * error, average])
            per_unit = logs / found.steps[which, None]
            per_unit[:, 1:3] = np.sort(per_unit[:, 1:3], axis=1)
            frame[["coefficient", "lower", "upper", "constant"]] = per_unit
            frame["column"], frame["comparison"] = [found.names[k] for k in which], [found.labels[k] for k in which]
            parts.append(frame.assign(units=found.steps[which], fitted=fitted))
        return pd.concat(parts, ignore_index=True)

    def forms(self) -> tuple[pd.DataFrame, dict[Hashable, float]]:
        """Each continuous term's curve and adjusted p-value. An unflagged one is one step from the fit."""
        final, frames, p_values = self.final, [], {}
        for suspect in sorted((one for one in self.cases if one.kind == "curve"), key=self.p_value):
            frames.append(self._fitted_curve(suspect.subject))
            p_values[suspect.subject] = self.p_value(suspect)
        bending = self.search.kinds["curve"]
        assert isinstance(bending, Bending)
        for term, curve in bending.next_curves(final).items():
            if term not in p_values and (added := bending.tested(final).get(term)) is not None:
                if term in self.model.extension.curves:
                    frames.append(self._fitted_curve(term))
                else:
                    line = straight_slope(self.as_given.paths.fit, self.rows.design, term)
                    frames.append(curve_frame(self.rows, term, line, final.fit, (curve, added)))
                p_values[term] = self._form_p_value(bending, term)
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(), p_values

    def _form_p_value(self, bending: Bending, term: Hashable) -> float:
        if Suspect("curve", term) in self.repair.outcome.left:  # not worth a fit
            return bending.rough_p_value(self.final, term)
        return bending.evidence(self.final, term, None).p_value

    def _fitted_curve(self, term: Hashable) -> pd.DataFrame:
        name = self.model.variable(term)
        if self.model.variables[name].discrete:  # levels that the model has as scores
            return curve_frame(
                self.rows, term, straight_slope(self.as_given.paths.fit, self.rows.design, term), self.final.fit
            )
        marks = known_quantiles(self.rows, name, SHOWN)
        values = np.unique([*marks, *np.linspace(marks[0], marks[-1], len(marks) // 2)])
        contrasts, line = self.sizer.along(name, values.tolist())
        value, error = self.model.estimate(contrasts)
        columns = {
            "value": values,
            "log_hazard_ratio": value,
            "lower": value - Z95 * error,
            "upper": value + Z95 * error,
        }
        columns |= {"line": line, "share": np.interp(values, marks, SHOWN)}
        return pd.DataFrame({"term": [term] * len(values), "variable": [name] * len(values), **columns})
