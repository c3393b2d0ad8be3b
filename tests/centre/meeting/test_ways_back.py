import html
import re

from tests.centre.gantry import Gantry, day, patient
from tests.centre.meeting.visitor import words


def test_a_proposed_extra_day_can_be_tried_and_recorded(tmp_path, visit):
    gantry = Gantry(tmp_path, [patient("K", "child"), patient("A")], calendar={"downtime": [day(2)]})
    visitor = visit(gantry.write())
    today = visitor.get("/")
    assert "K: The course is prolonged by 3 days" in words(today).replace("K :", "K:")
    link = re.search(r'href="(/whatif/extra\?.*?)"', today.text)[1]
    assert link in visitor.get("/patient", id="K").text
    tried = visitor.get(html.unescape(link))
    assert "3 days sooner" in words(tried)
    visitor.post(tried)
    assert [(event["type"], event["date"]) for event in visitor.events()] == [("extra", str(day(5)))]
    assert "prolonged" not in words(visitor.get("/"))
