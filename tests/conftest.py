import os
from pathlib import Path

import pytest
from generators import small_model, small_records
from hypothesis import HealthCheck, settings

import multiproc as mp

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """Finds a file of the reference data, which are not part of the project."""
    folder = os.environ.get("MULTIPROC_REFERENCE_DATA")
    if not folder:
        pytest.skip("MULTIPROC_REFERENCE_DATA does not name the folder of reference data")

    def find(name):
        path = Path(folder) / name
        assert path.exists(), f"{path} is missing from the reference data"
        return path

    return find


@pytest.fixture(scope="session")
def records():
    return small_records()


@pytest.fixture(scope="session")
def multi(records):
    return small_model().fit(records, seed=1, progress=False)


@pytest.fixture(scope="session")
def single(records):
    return small_model().single_process().fit(records, seed=1, progress=False)


@pytest.fixture(scope="session")
def by_ml(records):
    return small_model().fit(records, method="ml", seed=1, progress=False)


@pytest.fixture(scope="session")
def cohort():
    return mp.simulate(women=600, seed=1)
