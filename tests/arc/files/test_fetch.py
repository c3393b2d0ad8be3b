"""The download is only ever tried against a server that the test starts on this machine."""

import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from rtalloc import limits
from rtalloc.arc.files.fetch import ADDRESSES
from rtalloc.arc.sample.pelvis import write_pelvis
from tests.running import cli, refusal


@pytest.fixture(scope="module")
def case_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pelvis")
    write_pelvis(folder, beams=2)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = self.server.content
            self.send_response(404 if self.path == "/missing" else 200)
            if self.path != "/unsized":
                self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if self.path == "/cut" else content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        running.address = f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(autouse=True)
def offline(server, monkeypatch, tmp_path):
    monkeypatch.setitem(ADDRESSES, "cort-prostate", f"{server.address}/default")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.setenv(name, "127.0.0.1")
    monkeypatch.chdir(tmp_path)


def zipped(files, prefix="PROSTATE/", extra=()):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in [*((prefix + name, data) for name, data in files.items()), *extra]:
            archive.writestr(name, data)
    return content.getvalue()


def unpacked(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_download_is_unpacked_once_beside_a_case_file(server, case_files, tmp_path):
    server.content = zipped(case_files, extra=[("__MACOSX/PROSTATE/._x", b"")])
    done = cli("data", "fetch", "cort-prostate")
    assert done.exit_code == 0 and "Downloading" in done.stderr
    assert hashlib.sha256(server.content).hexdigest() in done.stdout
    assert unpacked(tmp_path / "cort_data" / "prostate") == case_files
    assert sorted(path.name for path in (tmp_path / "cort_data").iterdir()) == ["prostate", "prostate.toml"]
    server.content = b"not asked for again"
    (tmp_path / "cort_data" / "prostate.toml").write_text("edited", encoding="utf-8")
    assert "2 dose matrices" in cli("data", "fetch", "cort-prostate").stdout
    assert (tmp_path / "cort_data" / "prostate.toml").read_text(encoding="utf-8") == "edited"
    assert "exists already" in refusal("data", "fetch", "cort-prostate", "--source", server.address)


@pytest.mark.parametrize("prefix", ["", "a/b/", "PROSTATE\\"])
def test_a_local_zip_of_any_depth_is_kept(case_files, tmp_path, prefix):
    content = zipped(case_files, prefix)
    (tmp_path / "my.zip").write_bytes(content)
    options = ["--source", "my.zip", "--out", "else/where", "--sha256", hashlib.sha256(content).hexdigest().upper()]
    assert cli("data", "fetch", "cort-prostate", *options).exit_code == 0
    assert unpacked(tmp_path / "else" / "where" / "prostate") == case_files
    assert (tmp_path / "my.zip").exists()


@pytest.mark.parametrize("path", ["/missing", "/cut"])
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, case_files, tmp_path, path):
    server.content = zipped(case_files)
    assert "download failed" in refusal("data", "fetch", "cort-prostate", "--source", server.address + path)
    assert not list(tmp_path.glob("cort_data/*"))
    assert cli("data", "fetch", "cort-prostate", "--source", server.address + "/unsized").exit_code == 0


def test_a_wrong_download_is_not_unpacked(server, case_files, tmp_path, monkeypatch):
    server.content = b"<html>Please sign in</html>"
    assert "not a zip file" in refusal("data", "fetch", "cort-prostate")
    server.content = zipped(case_files)
    assert "not the one given" in refusal("data", "fetch", "cort-prostate", "--sha256", "0" * 64)
    monkeypatch.setattr(limits, "ARCHIVE_EXPANDED_BYTES", 1000)
    assert "size in bytes" in refusal("data", "fetch", "cort-prostate", "--source", server.address + "/unsized")
    assert not (tmp_path / "cort_data" / "prostate").exists()


def refuse_zip(tmp_path, content):
    (tmp_path / "my.zip").write_bytes(content)
    message = refusal("data", "fetch", "cort-prostate", "--source", "my.zip", "--out", "a/b")
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["my.zip"]
    assert not list(tmp_path.glob("a/b/*"))
    return " ".join(message.split())


def test_names_that_lead_outside_are_refused(case_files, tmp_path):
    link = zipfile.ZipInfo("PROSTATE/link")
    link.external_attr = 0o120777 << 16
    for name in [
        "../x",
        "PROSTATE/../../x",
        "PROSTATE\\..\\..\\x",
        str(tmp_path / "x"),
        "C:x",
        "PROSTATE/NUL.txt",
        link,
    ]:
        assert "outside the folder" in refuse_zip(tmp_path, zipped(case_files, extra=[(name, b"..")]))


def test_an_archive_that_expands_too_far_is_refused(case_files, tmp_path):
    grid = {"CTVOXEL_INFO.txt": case_files["CTVOXEL_INFO.txt"]}
    assert "bytes when unpacked" in refuse_zip(tmp_path, zipped(grid | {"zeros": bytes(65 * 2**20)}))


def test_a_damaged_or_foreign_archive_is_refused(case_files, tmp_path):
    content = bytearray(zipped(case_files))
    content[len(content) // 2] ^= 0xFF
    assert "damaged" in refuse_zip(tmp_path, content)
    assert "0 files called" in refuse_zip(tmp_path, zipped({"readme.txt": b"hello"}))
    partial = {name: data for name, data in case_files.items() if name != "Gantry0_Couch0_D.mat"}
    assert "has no D file" in refuse_zip(tmp_path, zipped(partial))


def test_a_wrong_name_or_source_is_explained():
    assert "cort-prostate" in refusal("data", "fetch", "prostate-cort")
    assert "no such file" in refusal("data", "fetch", "cort-prostate", "--source", "absent.zip")
    assert "path of a zip" in refusal("data", "fetch", "cort-prostate", "--source", "")
