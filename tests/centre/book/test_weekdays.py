import pytest

from rtalloc import InputError
from rtalloc.centre.book.rows import listing_from


def weekdays(text):
    return listing_from("A", [{"start_date": "2027-03-08", "fractions": "5", "treatment_days": text}]).weekdays


@pytest.mark.parametrize("sign", ["-", " – ", "—", "\u2011", " \u2212 ", ".-", "..", "~", "\u00a0to\u00a0", " thru "])
def test_a_range_has_the_days_between_however_it_is_typed(sign):
    assert weekdays(f"Mon{sign}Thurs") == ("mon", "tue", "wed", "thu")


@pytest.mark.parametrize("text", ["Mon. Weds. Fri.", "mon-wed-fri", "Mondays, Wednesday and Friday", "mon/wed & fri"])
def test_a_list_has_its_days_alone(text):
    assert weekdays(text) == ("mon", "wed", "fri")


@pytest.mark.parametrize("text", ["monthly", "mon -> thu", "mon-", "not mon", "fri-mon"])
def test_what_is_neither_is_refused(text):
    with pytest.raises(InputError, match="treatment_days"):
        weekdays(text)
