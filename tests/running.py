"""Running the command line inside a test."""

import json

from typer.testing import CliRunner

from rtalloc.cli import app


def cli(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def run(case, folder, *arguments):
    """Run a case into folder/out with the store folder/store.sqlite, and return result.json."""
    done = cli("run", case, "--store", folder / "store.sqlite", "--out", folder / "out", "--json", *arguments)
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments):
    """Return the message of a command that must exit 2."""
    done = cli(*arguments)
    assert done.exit_code == 2, done.output
    return done.stderr
