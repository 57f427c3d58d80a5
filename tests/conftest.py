import pytest
from support import random_frame


@pytest.fixture(scope="session")
def rossi():
    from lifelines.datasets import load_rossi

    return load_rossi()


@pytest.fixture(scope="session")
def rossi_model(rossi):
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(rossi, "week", "arrest")


@pytest.fixture(
    params=[(), ("stratum",), ("entry",), ("stratum", "entry")], ids=lambda extras: "+".join(extras) or "plain"
)
def design(request):
    """A maker of frames with just these optional columns, and the keywords that name them."""

    def make(seed, **settings):
        return random_frame(seed, **settings).drop(columns=list({"stratum", "entry"} - set(request.param)))

    return make, {{"stratum": "strata"}.get(name, name): name for name in request.param}
