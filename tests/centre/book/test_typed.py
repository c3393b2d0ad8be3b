from datetime import date

import pytest

from rtalloc import InputError
from rtalloc.centre.recording.actions import open_centre
from rtalloc.centre.recording.proposals import typed_event
from rtalloc.core.load import Options
from tests.centre.gantry import Gantry, patient


@pytest.fixture(scope="module")
def centre(tmp_path_factory):
    return open_centre(Gantry(tmp_path_factory.mktemp("typed"), [patient("0004")]).write(), Options()).data


@pytest.mark.parametrize("dates", ["2027-03-09,2027-03-10", "[2027-03-09, 2027-03-10]", '["2027-03-09","2027-03-10"]'])
def test_typed_values_keep_their_meaning(centre, dates):
    event = typed_event(centre, "decision", {"id": "0004", "min_proton": "12", "pinned_dates": dates})
    assert (event.id, event.min_proton, event.pinned_dates) == ("0004", 12, (date(2027, 3, 9), date(2027, 3, 10)))


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("deliverd", "Did you mean 'delivered'"),
        ("delivered id=A date=2027-03-08", "`modality` is missing"),
        ("delivered id=A date=08/03/2027 modality=proton", "date: '08/03/2027' is not a date"),
        ("delivered id=A date=2027-02-30 modality=proton", "date: day is out of range"),
        ("delivered id=A date=2027-03-08 modality=neutron", "'proton', 'photon' or 'missed'"),
        ("delivered id=A date=2027-03-08 modality=proton dose_gy=200", "looks like cGy"),
        ("delivered id=A date=2027-03-08 modality=missed dose_gy=2", "has no dose"),
        ("capacity date=2027-03-08", "at least one resource"),
        ("capacity date=2027-03-08 gantry_min=-1", "gantry_min: it should be greater"),
        ("capacity date=2027-03-08 gantry_min=nan", "gantry_min: it should be a finite"),
        ("capacity date=2027-03-08 until=2027-03-07 gantry_min=0", "on or after"),
        ("decision id=A", "give at least one"),
        ("decision id=A min_protons=3", "Did you mean 'min_proton'"),
        ("decision id=A min_proton=2.5", "valid integer"),
        ("capacity date=2207-03-08 gantry_min=0", "2207-03-08 is in the year 2207"),
        ("capacity date=2027-03-08 down=true gantry_min=+60", "or else down=true"),
        ("refer id=B diagnosis=mixed start_date=2027-03-08", "refer, column 'fractions': it is missing"),
        ("refer id=B diagnosys=mixed", "Did you mean 'diagnosis'"),
        ("amend id=0004", "say what changes"),
        ("amend id=0004 fractions=12 from_date=2027-03-10", "only doses change from a date"),
        ("undo event=0", "greater than or equal to 1"),
    ],
)
def test_a_mistyped_event_is_explained(centre, typed, message):
    name, *keys = typed.split()
    with pytest.raises(InputError, match=message):
        typed_event(centre, name, dict(key.split("=") for key in keys))
