import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference data, which has `cases` and `expected` beside it."""
    folder = os.environ.get("RTALLOC_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("RTALLOC_TEST_DATA does not name the reference data")
    return Path(folder).resolve()


@pytest.fixture
def no_reports(monkeypatch):
    """Drawing the reports takes most of a small run's time."""
    monkeypatch.setattr("rtalloc.core.results.Run.report_files", lambda run: {})
