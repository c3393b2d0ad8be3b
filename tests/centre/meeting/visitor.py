"""Using the meeting's pages and forms without a browser, so without their script."""

import html
import re

from rtalloc.centre.meeting.guard import Guard
from rtalloc.centre.meeting.server import meeting_app
from rtalloc.centre.recording import actions
from rtalloc.core.load import Options
from tests.centre.small_centre import HOSTILE


class Visitor:
    def __init__(self, meeting, compiled_templates):
        guard = Guard(port=8000)
        app = meeting_app(meeting, guard)
        app.config |= {"SERVER_NAME": "127.0.0.1:8000", "TESTING": True}
        app.jinja_env.bytecode_cache = compiled_templates
        self.meeting = meeting
        self.client = app.test_client()
        self.client.get(f"/report.css?token={guard.token}")

    def get(self, address, status=200, **query):
        """Return the page once its solves are done."""
        while True:
            page = self.client.get(address, query_string=query or None, follow_redirects=True)
            assert page.status_code == status, (address, words(page))
            if "<progress" not in page.text:
                return page
            assert all(job.done.wait(60) for job in self.meeting.state().jobs)

    def post(self, page, address=None, status=200, **fields):
        hidden = dict(re.findall(r'type="hidden" name="(.*?)" value="(.*?)"', page.text))
        form = {name: html.unescape(value) for name, value in hidden.items()} | {"by": HOSTILE, "reason": HOSTILE}
        answer = self.client.post(address or page.request.full_path, data=form | fields, follow_redirects=True)
        assert answer.status_code == status, words(answer)
        return answer

    def send(self, page, action, status=200, **typed):
        """Send a form that asks, with what it shows unless it is typed over."""
        [form] = re.findall(rf'<form action="{action}".*?</form>', page.text, re.DOTALL)
        shown = re.findall(r'<input [^>]*?name="(.*?)"[^>]*?value="(.*?)"', form)
        for name, options in re.findall(r'<select name="(.*?)"(.*?)</select>', form, re.DOTALL):
            shown.append((name, "".join(re.findall(r'value="([^"]*)" selected', options))))
        fields = {name: html.unescape(value) for name, value in shown}
        assert typed.keys() <= fields.keys()
        return self.get(action, status, **fields | typed)

    def follow_every_link(self):
        """Return the pages by address."""
        addresses = ["/"]
        pages = {}
        for address in addresses:
            page = self.get(address)
            if page.mimetype != "text/html":
                continue
            pages[address] = page
            for link in re.findall(r'(?:href|src)="([^"#].*?)"', page.text):
                target = html.unescape(link).partition("#")[0].removesuffix("?")
                if target not in addresses and not target.startswith("data:"):
                    assert target.startswith("/")
                    addresses.append(target)
        return pages

    def events(self):
        return actions.log_document(actions.log(self.meeting.case_file, Options()))["events"]


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.text)).split())
