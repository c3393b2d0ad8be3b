from tests.centre.gantry import Gantry, day, patient

BADGE = "Differs from the signed timetable"


def test_another_time_or_photon_day_sets_the_badge_and_is_listed_on_its_day(tmp_path, visit):
    gantry = Gantry(tmp_path, [patient("A", fractions=2), patient("X", fractions=3, max_proton=0)])
    gantry.sign()

    def page(offset):
        return visit(gantry.write()).get("/day", date=day(offset)).text

    assert BADGE not in page(0)
    assert "This day is as in the timetable signed on" in page(0)
    gantry.rows[0]["earliest_time"] = "08:10"
    for words in (BADGE, "This day differs from", "protons at 08:00", "protons at 08:10"):
        assert words in page(0)
    del gantry.rows[0]["earliest_time"]
    gantry.calendar["holidays"] = [day(2)]
    for words in (BADGE, "Makes up for a day without its fraction"):
        assert words in page(3)
