"""The real server, over its socket."""

import re
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

import pytest
from flask import Flask

from rtalloc.centre.meeting.guard import UPLOAD_BYTES, Guard
from tests.centre.small_centre import FIRST, write_centre
from tests.running import refusal

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
RECORD = f"/whatif/withdraw?id={FIRST}&date=2027-03-10&_asked=1"
PAGES = ["/", "/patients", f"/patient?id={FIRST}", "/log", "/status", "/signed/1/report.pdf", "/report.css", "/nothing"]


@pytest.fixture(scope="module")
def server(served, tmp_path_factory):
    case = write_centre(tmp_path_factory.mktemp("guard"))
    with served("serve", case) as address:
        url = urlsplit(address)

        def send(path, headers, body=None):
            with closing(HTTPConnection("127.0.0.1", url.port, timeout=60)) as connection:
                connection.request("GET" if body is None else "POST", path, body, headers)
                response = connection.getresponse()
                return SimpleNamespace(status=response.status, headers=response.headers, text=response.read().decode())

        first = send(f"/log?{url.query}", {})
        cookie = {"Cookie": first.headers["Set-Cookie"].partition(";")[0]}
        page = send(RECORD, cookie)
        while 'name="by"' not in page.text:  # until the what-if is solved
            assert page.status == 200
            page = send(RECORD, cookie)
        form = dict(re.findall(r'name="(form_key|stamp)" value="(.*?)"', page.text)) | {"by": "A", "reason": "B"}
        yield SimpleNamespace(case=case, url=url, send=send, first=first, cookie=cookie, form=form)


def strangers(server):
    name = server.cookie["Cookie"].partition("=")[0]
    yield from ({}, {"Cookie": f"{name}="}, {"Cookie": f"{name}=wrong"}, {"Cookie": f"{name}=é"})
    for host in (f"example.invalid:{server.url.port}", "127.0.0.1", f"127.0.0.1.example.invalid:{server.url.port}"):
        yield server.cookie | {"Host": host}
    for origin in ("http://example.invalid", "null", "http://127.0.0.1"):
        yield server.cookie | {"Origin": origin}
    for site in ("cross-site", "same-site"):
        yield server.cookie | {"Sec-Fetch-Site": site}


def test_the_token_gives_a_cookie_that_scripts_and_other_sites_cannot_use(server):
    assert server.url.hostname == "127.0.0.1"
    assert all(flag in server.first.headers["Set-Cookie"] for flag in ("HttpOnly", "SameSite=Strict"))
    page = server.send("/patients", server.cookie)
    assert (page.status, page.headers["Cache-Control"]) == (200, "no-store")
    assert FIRST in page.text
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert server.url.query.removeprefix("token=") not in server.first.text


def test_a_stranger_gets_no_data_and_changes_nothing(server):
    answers = [server.send(path, headers) for headers in strangers(server) for path in PAGES]
    answers += [server.send(RECORD, headers | FORM, urlencode(server.form)) for headers in strangers(server)]
    answers += [server.send(f"/?token={token}", {}) for token in ("", "wrong", "%C3%A9")]
    answers += [server.send(f"/?{server.url.query}", {key: "example.invalid"}) for key in ("Host", "Origin")]
    answers += [server.send(RECORD, server.cookie | FORM, urlencode(server.form | {"form_key": k})) for k in ("", "x")]
    assert {(answer.status, answer.headers["Set-Cookie"]) for answer in answers} == {(403, None)}
    assert all(len(answer.text) < 120 for answer in answers)
    assert not list(server.case.parent.glob("*.journal.*"))
    assert server.send(RECORD, server.cookie | FORM, urlencode(server.form)).status == 303  # the same, from us


def test_an_upload_is_capped(server):
    headers = server.cookie | {"Content-Type": "multipart/form-data; boundary=x"}
    answer = server.send("/upload", headers, b"x" * (UPLOAD_BYTES + 1))
    assert (answer.status, "8 MB" in answer.text) == (413, True)


def test_a_port_in_use_is_explained(server):
    assert "--port" in refusal("serve", server.case, "--port", server.url.port)


@pytest.mark.parametrize(("host", "status"), [("127.0.0.1", 200), ("localhost:80", 200), ("localhost:8080", 403)])
def test_port_80_is_answered_as_a_browser_asks_for_it(host, status):
    guard = Guard(port=80)
    app = Flask(__name__)
    guard.protect(app)
    app.post("/")(lambda: "Recorded")
    headers = {"Host": host, "Origin": f"http://{host.removesuffix(':80')}"}
    answer = app.test_client().post(guard.address, headers=headers, data={"form_key": guard.form_key})
    assert answer.status_code == status
