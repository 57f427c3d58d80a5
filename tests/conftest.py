import pytest


@pytest.fixture(scope="session")
def rossi():
    from lifelines.datasets import load_rossi

    return load_rossi()


@pytest.fixture(scope="session")
def rossi_model(rossi):
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(rossi, "week", "arrest")
