import signal
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

import pytest
from jinja2 import FileSystemBytecodeCache

from rtalloc.centre.meeting.state import Meeting
from rtalloc.core.load import Options
from tests.centre.meeting.visitor import Visitor
from tests.centre.small_centre import write_centre


@pytest.fixture
def case(tmp_path):
    return write_centre(tmp_path)


@pytest.fixture(scope="session")
def served():
    """Run the real command, yield the address that it prints, and see that Ctrl-C ends it quietly."""

    @contextmanager
    def running(*arguments, stop=signal.SIGINT):
        command = [sys.executable, "-m", "rtalloc", *map(str, arguments)]
        with subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as server:
            try:
                address = server.stdout.readline().strip()
                assert address, server.stderr.read()
                yield address
                server.send_signal(stop)
                assert "Traceback" not in server.communicate(timeout=30)[1]
                assert server.returncode == (0 if stop == signal.SIGINT else -stop)
            finally:
                server.kill()

    return running


@pytest.fixture(scope="session")
def compiled_templates(tmp_path_factory):
    """Each test has an app of its own, and compiling the templates would take most of its time."""
    return FileSystemBytecodeCache(str(tmp_path_factory.mktemp("templates")))


@pytest.fixture
def visit(compiled_templates):
    """Open the meeting of a case, until the test ends."""
    with ExitStack() as stack:
        yield lambda case: Visitor(stack.enter_context(closing(Meeting(case, Options()))), compiled_templates)
