import warnings

import numpy as np
import pytest
from lifelines import CoxPHFitter
from pytest import approx

import phtests
from phtests.datasets import load_gastric


def fitted(converged, **options):
    """One short step from a wrong start stands for a fit that ran out of steps."""
    data, stop = load_gastric(), {"initial_point": np.array([1.0]), "fit_options": {"max_steps": 1, "step_size": 0.01}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return CoxPHFitter(**options).fit(data, "time", "event", **({} if converged else stop)), data


@pytest.mark.parametrize("options", [{}, {"penalizer": 0.1}, {"penalizer": 0.02, "l1_ratio": 1.0}])
def test_an_unconverged_model_is_refitted_with_a_warning(options):
    good, data = fitted(True, **options)
    assert not any("converged" in note for note in phtests.FlexibleCox().fit_model(good, data).notes_)
    with pytest.warns(phtests.PHTestsWarning, match="has not converged"):
        refit = phtests.FlexibleCox().fit_model(*fitted(False, **options))
    assert refit.params_.to_numpy() == approx(good.params_.to_numpy(), abs=1e-3)
    assert not any("converged" in note for note in phtests.SchoenfeldTest().fit_model(refit, data).result_.notes)
    with pytest.warns(phtests.PHTestsWarning, match="has not converged"):
        phtests.SchoenfeldTest().fit_model(*fitted(False, **options))


def test_check_does_not_call_the_refit_the_users_model():
    model, data = fitted(False)
    with pytest.warns(phtests.PHTestsWarning, match="has not converged"):
        report = phtests.check(model, data, n_resamples=99, random_state=0)
    assert "your model, refitted to convergence, has" in report.causes[0].description
    assert any("has not converged" in note for note in report.notes)
