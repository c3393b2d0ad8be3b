from tests.centre.conftest import reports_only_on_request, with_reports

__all__ = ["reports_only_on_request", "with_reports"]
