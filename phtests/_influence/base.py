"""The group tests that take sampling weights, clusters and covariates."""

from dataclasses import dataclass, replace
from typing import Any

from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.errors import InputError
from .._input.sample import CovariateReader, Sample
from .._nulls.resampling import Resampler
from .covariates import covariate_reader
from .marginal import Marginal
from .study import Study


@dataclass(eq=False, repr=False, kw_only=True)
class RobustTest(GroupTest):
    def _covariates(self, covariates: Any) -> CovariateReader | None:
        return covariate_reader(covariates)

    def _run_robust(self, sample: Sample) -> GroupResult:
        study = Study(sample)
        notes = study.notes()
        result = self.on_study(study, self._resampler())
        return replace(result, notes=(*result.notes, *notes))

    def on_study(self, study: Study, resampler: Resampler) -> GroupResult:
        """Run the test on data that are already prepared, as `phtests.compare` does. Users call `fit`.

        Parameters
        ----------
        study : Study
            The sample, with its weights, clusters and covariates.
        resampler : Resampler
            The source of random draws.

        Returns
        -------
        GroupResult
            The result, without the study's notes, which several tests may have in common.
        """
        if (null := getattr(self, "null", None)) not in self._robust_nulls:
            raise InputError(
                f"null={null!r} does not apply with {' and '.join(study.sample.extras)}, because it needs "
                f"exchangeable subjects. Use null={self._robust_nulls[0]!r}."
            )
        result = self._robust_test(study, resampler)
        return result if result._marginal else replace(result, _marginal=Marginal(study))

    @property
    def _robust_nulls(self) -> tuple[str, ...]:
        return ("asymptotic",)

    def _robust_test(self, study: Study, resampler: Resampler) -> GroupResult:
        raise NotImplementedError
