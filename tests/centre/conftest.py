import pytest


@pytest.fixture(autouse=True)
def reports_only_on_request(request):
    if "with_reports" not in request.fixturenames:
        request.getfixturevalue("no_reports")


@pytest.fixture
def with_reports():
    pass
