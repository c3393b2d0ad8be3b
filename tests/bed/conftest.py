import pytest


@pytest.fixture(autouse=True, scope="module")
def _no_reports():
    """Drawing takes most of a small run's time, and these tests read blocks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rtalloc.Run.report_files", lambda run: {})
        yield
