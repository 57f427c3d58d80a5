"""From a search to the smoothed model that mends what it found, with any smaller addition that helps."""

from contextlib import suppress

import numpy as np

from ..._core.errors import NotEstimableError
from ..._thresholds.check import EXTRA_LEVEL, MOST_EXTRAS, STRONG_EVIDENCE
from .._model.fitted import Fitted
from .._model.fitting import Fit, fit_extension
from .._model.options import read_extension
from .kind import Suspect
from .search import Case, Search, Settings


class Repair:
    """Runs the search.

    Attributes
    ----------
    given, fit : the model as given, and the repaired one
    cases : the findings
    extras : the additions that are not findings
    """

    def __init__(self, search: Search) -> None:
        self.search, self.outcome, first = search, search.run(), search.as_given.paths.fit
        self.rows, self.final = search.base.plain(), self.outcome.step
        self.given = self.fit = fit_extension(self.rows, search.given, first.ties, unpenalised=first)
        self.cases, settings = dict(self.outcome.cases), dict(self.final.settings)
        for suspect, setting in self.final.settings.items():
            settings[suspect] = search.kinds[suspect.kind].reconsidered(self.final, suspect.subject, setting)
        for suspect in self.outcome.left:  # a term whose hazard ratio changes is a violation, however slight
            if search.changing([suspect]) - search.changing(self.cases) and self._add(settings, suspect):
                self.cases[suspect] = Case(search.evidence(self.final, suspect), 0.0)

        self.extras = self._extras(dict(settings))
        while self.extras:
            try:
                self.fit = self._smoothed(settings | self.extras)
                kept = {suspect: own for suspect, own in self.extras.items() if self._earns_its_place(suspect)}
            except NotEstimableError:
                kept = {}
            if len(kept) == len(self.extras):
                return
            self.extras = kept
        self.fit = self._smoothed(settings) if settings else self.given

    def _add(self, settings: Settings, suspect: Suspect) -> bool:
        if suspect in settings or self.search.displaced(settings, suspect):
            return False
        with suppress(NotEstimableError):
            if (setting := self.search.kinds[suspect.kind].mend(self.final, suspect.subject)) is not None:
                settings[suspect] = setting
        return suspect in settings

    def _extras(self, settings: Settings) -> Settings:
        """Those worth a try. The model's own additions are not made finer without a finding."""
        search = self.search
        extras: Settings = {}
        own = {
            (one, name)
            for one, names in (("curve", search.given.curves), ("time", search.given.timings))
            for name in names
        }
        for suspect, strength in self.final.strengths().items():
            kind = search.kinds[suspect.kind]
            if strength + np.log(kind.prior_odds()) > np.log(EXTRA_LEVEL) or own & set(kind.additions(suspect.subject)):
                continue
            if (
                len(extras) < MOST_EXTRAS
                and not search.is_negligible(self.final, suspect)
                and self._add(settings, suspect)
            ):
                extras[suspect] = settings[suspect]
        return extras

    def _smoothed(self, settings: Settings) -> Fit:
        """By way of a FlexibleCox's parameters, so that those refit to the same model."""
        ties, options = self.final.fit.ties, self.search.extension(settings).options(smoothed=True)
        return fit_extension(self.rows, read_extension(self.rows, options, ties), ties, like=self.given)

    def _earns_its_place(self, suspect: Suspect) -> bool:
        kind = self.search.kinds[suspect.kind]
        factors = {(one.kind, one.subject): one.log_bayes_factor for one in self.fit.model.shrinkages}
        return factors[kind.additions(suspect.subject)[0]] - np.log(kind.prior_odds()) > STRONG_EVIDENCE

    def without(self, suspect: Suspect) -> Fitted:
        """The repaired model, less the mend of one cause; with one cause only, that is the model as given."""
        smoother, kind = self.fit.smoother, self.search.kinds[suspect.kind]
        if smoother is None or len(self.cases) + len(self.extras) == 1 or suspect in self.search.start.settings:
            return self.given.model
        return self.fit.model.moved_to(smoother.without(kind.additions(suspect.subject)), smoother.parameters)
