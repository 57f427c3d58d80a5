"""The rows and their options are separate, also when they come from an earlier release."""

from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest

from phtests._stored import blank
from phtests.cox._design.data import CoxData
from phtests.cox._design.reading import read_cox
from phtests.cox._design.relations import Extent, Namesake


@pytest.fixture
def data():
    return read_cox([1, 2, 3, 4], [1, 0, 1, 1], np.array([[0.0], [2.0], [1.0], [5.0]]))


def as_in_0_3_0(kind, **state):
    restored = blank(kind)
    restored.__setstate__(state | {"_format": 3})
    return restored


def test_changing_the_options_leaves_the_original_and_shares_the_rows(data):
    robust = data.with_options(robust=True)
    assert robust.sandwich and not data.sandwich
    assert robust.sample is data.sample and robust.design is data.design
    assert robust.take(np.array([0, 2])).options is robust.options
    with pytest.raises(FrozenInstanceError):
        data.options.robust = True


def test_stored_data_get_their_options(data):
    former = {"robust": True, "grouped": True, "coefficients": np.array([0.5]), "penalizer": 0.1, "cached": None}
    restored = as_in_0_3_0("CoxData", sample=data.sample, design=data.design, **former)
    options = restored.options
    assert (options.robust, options.ties, options.initial.tolist(), options.penalizer) == (True, "grouped", [0.5], 0.1)
    assert set(vars(restored)) == {field.name for field in fields(CoxData)}


def test_a_stored_namesake_keeps_its_ranges():
    extent = as_in_0_3_0("Extent", least=0.0, most=3.0, whole=True, identity=7)
    namesake = as_in_0_3_0("Namesake", own=extent, column=Extent(1.0, 20.0, False, 8), fix="Rename it.")
    assert namesake == Namesake(Extent(0.0, 3.0, True, 7), Extent(1.0, 20.0, False, 8), "Rename it.")
