import numpy as np
import pytest
from comparing import two_arms
from pytest import approx

import phtests

D = two_arms(0, 90)


def labelled(first, second):
    return D.assign(label=np.array([first, second, "other"], object)[D.index % 3])


def notes_by_role(d):
    logrank, schoenfeld = phtests.WeightedLogRankTest(), phtests.SchoenfeldTest()
    yield logrank.fit("time", "event", "label", data=d).result_.notes
    yield logrank.fit("time", "event", "group", strata="label", data=d).result_.notes
    yield schoenfeld.fit("time", "event", ["label"], data=d).result_.notes
    yield schoenfeld.fit("time", "event", "age + label", data=d).result_.notes


@pytest.mark.parametrize("typed", ["Placébo.", "Place\u0301bo", "Placebo", "Placé-bo", "Placébo\xa0"])
def test_a_label_that_nearly_equals_another_is_named(typed):
    for notes in notes_by_role(labelled("Placébo", typed)):
        assert sum(repr(typed) in note and "'Placébo'" in note for note in notes) == 1


@pytest.mark.parametrize(
    "pair",
    [("Stage I", "Stage II"), ("A+", "A-"), ("A", "A-"), ("1.5", "15"), ("1-2", "12"), ("<5", ">5"), ("z -1", "z 1")],
    ids=str,
)
def test_labels_that_differ_in_meaning_are_not(pair):
    assert not any("labels that differ" in note for note in next(notes_by_role(labelled(*pair))))


def test_several_group_columns_are_crossed():
    d = D.assign(sex=np.where(D.index % 3 == 0, "male", "female"))
    test = phtests.WeightedLogRankTest(reference=("male", 0)).fit("time", "event", ["sex", "group"], data=d)
    assert test.result_.groups == ("male/0", "female/0", "female/1", "male/1")
    by_hand = phtests.WeightedLogRankTest().fit("time", "event", (d["sex"] == "male") * 2 + d["group"], data=d)
    assert test.statistic_ == approx(by_hand.statistic_)
    assert len(phtests.pairwise(test, d["time"], d["event"], d[["sex", "group"]])) == 6
    with pytest.raises(phtests.InputError, match=r"'age'.*looks continuous"):
        test.fit("time", "event", ["sex", "age"], data=d)
