import pytest

from rtalloc.notices import gathered


@pytest.fixture
def notices():
    """The warnings that the test has earned so far."""
    with gathered() as so_far:
        yield so_far
