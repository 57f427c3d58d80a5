"""The quick form of benchmarks/audit.py: it finds nothing in a sound report, and finds each planted fault."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter

sys.path.append(str(Path(__file__).parents[2] / "benchmarks"))
from audit import audited, generated, three_ways
from audit_fit import PlainFit
from audit_rules import Audit

pytestmark = pytest.mark.filterwarnings("ignore")

STUDIES = generated(seed=0, n=500)


def test_the_plain_fit_equals_lifelines_on_split_rows():
    frame = STUDIES["late entry"].frame.assign(time=lambda d: np.ceil(20 * d["time"]) / 20)
    early = frame.assign(time=frame["time"].clip(upper=0.6), event=frame["event"] & (frame["time"] <= 0.6), late=0)
    rows = pd.concat([early, frame.query("time > 0.6").assign(start=0.6, late=frame["arm"])], ignore_index=True)
    model = CoxPHFitter().fit(rows, "time", "event", entry_col="start", strata="site")
    plain = PlainFit(frame, ["arm", "x"], strata="site", steps={"arm": [0.6]})
    sides = pd.DataFrame({"arm": [0, 1], "x": 0.0})
    expected = model.params_["arm"], model.standard_errors_["arm"]
    assert plain.log_ratio(sides, 0, 0.6) == pytest.approx(expected, rel=1e-3)
    assert plain.log_ratio(sides, 0.6, np.inf)[0] == pytest.approx(model.params_[["arm", "late"]].sum(), abs=1e-3)


def test_a_study_as_a_formula_as_dummies_and_under_a_penalty():
    for audit, faults in three_ways(STUDIES["levels that differ"]).values():
        assert audit.recomputed["quoted"].any() and not faults


@pytest.mark.parametrize("name", ["interaction without overlap", "late entry"])
def test_other_studies(name):
    audit = audited(STUDIES[name], " + ".join(STUDIES[name].covariates))
    assert audit.report.causes and not audit.faults()


@pytest.fixture(scope="module")
def sound():
    audit = audited(STUDIES["fading"], "arm + x + site")
    assert not audit.faults()
    return audit


def broken_rules(audit, study=None, **changes):
    return {fault.rule for fault in Audit(study or audit.study, audit.model, replace(audit.report, **changes)).faults()}


@pytest.mark.parametrize(
    ("change", "rule"),
    [
        ({"value": 7}, "support"),
        ({"events": 3.0}, "support"),
        ({"estimate": 1.0, "lower": 0.9}, "the data's figure"),
        ({"estimate": 0.1, "lower": 0.09}, "the plot follows numbers"),
        ({"as_given": 9.0}, "the model's figure"),
        ({"upper": 1e4}, "precision"),
        ({"withheld": "no rows"}, "numbers come from records"),
    ],
)
def test_a_corrupt_record_is_found(sound, change, rule):
    records = sound.records.copy()
    records.loc[records["quoted"].idxmax(), list(change)] = list(change.values())
    assert rule in broken_rules(sound, records=records)


def test_a_corrupt_sentence_is_found(sound):
    (cause,) = sound.report.causes
    stray = replace(cause, description=f"{cause.description} It is 3.77 later.", advice="Use report.mend(knots=3).")
    assert broken_rules(sound, causes=[stray]) == {"numbers come from records", "advice can be followed"}
    assert broken_rules(sound, causes=[replace(cause, title="The effect of arm grows.")]) == {"words follow numbers"}
    assert broken_rules(sound, verdict="There is no evidence.") == {"silence is not evidence"}
    assert broken_rules(sound, _suspicions=("This is immortal time.",)) == {"a suspicion is not a verdict"}
    assert broken_rules(sound, replace(sound.study, has_population=False)) == {"survival needs a population"}
