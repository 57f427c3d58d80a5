import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def untouched_settings(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before
