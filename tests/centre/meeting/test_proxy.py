"""The meeting behind nginx, set up by the manual's own lines. Run with `pytest -m browser`."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests import manual
from tests.centre.meeting.test_browser import events, go, submit
from tests.centre.small_centre import CHILD, FIRST, write_export
from tests.report.test_browser import browser  # noqa: F401

pytestmark = pytest.mark.browser
LOGIN = {"username": "chair", "password": "for-this-test"}
AROUND = """daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    client_body_temp_path body; proxy_temp_path proxy;
    fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
    access_log other.log;
    {http}
    server {{
        listen 127.0.0.1:{port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        {server}
    }}
}}"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def write_configuration(folder, port, meeting_port):
    """Only the manual's host name, port and folders are replaced."""
    [lines] = [block.code for block in manual.blocks("serving.md") if "proxy_pass" in block.code]
    lines = lines.replace("https://protons.hospital.example", f"https://127.0.0.1:{port}")
    lines = lines.replace("127.0.0.1:8400", f"127.0.0.1:{meeting_port}")
    lines = lines.replace("/etc/nginx", str(folder)).replace("/var/log/nginx", str(folder))
    http, server = lines.split("\n\n")
    (folder / "nginx.conf").write_text(AROUND.format(http=http, server=server, port=port), encoding="utf-8")
    (folder / "meeting.passwd").write_text("{username}:{{PLAIN}}{password}\n".format(**LOGIN), encoding="utf-8")
    certificate = "req -x509 -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(["openssl", *certificate.split()], cwd=folder, check=True, capture_output=True)


@contextmanager
def nginx(folder, meeting_port):
    """Yield the proxy's origin."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    assert program, "Install nginx, as .ci/run does."
    port = free_port()
    folder.mkdir()
    write_configuration(folder, port, meeting_port)
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "start.log"]) as proxy:
        try:
            while not (folder / "nginx.pid").exists():  # it is written once the port is open
                assert proxy.poll() is None, (folder / "start.log").read_text(encoding="utf-8")
                time.sleep(0.02)
            yield f"https://127.0.0.1:{port}"
        finally:
            proxy.terminate()


def test_a_meeting_works_through_the_proxy_whose_logs_hold_no_token_or_id(browser, served, case):  # noqa: F811
    folder = case.parent / "nginx"
    with served("serve", case) as address, nginx(folder, urlsplit(address).port) as origin:
        query = urlsplit(address).query
        with browser.new_context(ignore_https_errors=True, http_credentials=LOGIN | {"password": "slip"}) as mistyped:
            assert mistyped.request.get(f"{origin}/?{query}").status == 401
        with browser.new_context(ignore_https_errors=True, http_credentials=LOGIN) as chair:
            assert chair.request.get(origin).status == 403  # a login is not enough
            page = chair.new_page()
            page.goto(f"{origin}/?{query}")
            assert [cookie["secure"] for cookie in chair.cookies()] == [True]
            page.get_by_role("link", name=FIRST).first.click()
            expect(page.get_by_role("heading", level=1)).to_have_text(f"Patient {FIRST}")
            go(page, "Sign")
            submit(page, "Sign result", 1)
            go(page, "Deliveries")
            export = write_export(case.parent, [CHILD, "2027-03-08", "G1"])
            export.write_bytes(export.read_bytes() + (b" " * 1000 + b"\n") * 1500)  # over nginx's own limit of 1 MB
            page.get_by_label("Export").set_input_files(export)
            submit(page, "Upload and record", 2)
            assert page.url.startswith(origin)
            assert chair.request.get(origin, headers={"Origin": "https://example.invalid"}).status == 403

    assert [event["type"] for event in events(case)] == ["sign", "delivered"]
    logs = "".join(path.read_text(encoding="utf-8") for path in folder.glob("*.log"))
    assert any(" chair " in line and "POST /sign 303" in line for line in logs.splitlines())
    assert query.removeprefix("token=") not in logs
    assert f"id={FIRST}" not in logs
