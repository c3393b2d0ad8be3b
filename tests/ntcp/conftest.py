from tests.centre.conftest import reports_only_on_request, with_reports

__all__ = ["with_reports", "reports_only_on_request"]
