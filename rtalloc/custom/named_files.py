"""The files that a command names, on which its answers are taken to depend."""

import glob
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from rtalloc.oracles.command import fill_in, find_program

_ANY_AMOUNT = "[0-9]*"
_WORD_GAP = re.compile(r"[\s=;@]+|(>+)")
_BEFORE_OUTPUT = re.compile(r">+|-o|--?(out|log)[\w-]*")


def named_files(arguments: Sequence[str], folder: Path, name: str) -> list[Path]:
    """Those that exist, for this player and any amount. An installed program, a log and an output are left out."""
    program, *others = arguments
    files = _own_program(fill_in(program, name=name), folder)
    for word in _input_words(others):
        files += matching(word, folder, name)
    return [file for file in dict.fromkeys(files) if file.suffix != ".log"]


def matching(word: str, folder: Path, name: str) -> list[Path]:
    """The files at a path from the case's folder, in which `{amount}` stands for any."""
    if word == "{amount}" or "\0" in word:
        return []
    pattern = fill_in(glob.escape(word), name=glob.escape(name), amount=_ANY_AMOUNT)
    found = (folder / path for path in sorted(glob.glob(pattern, root_dir=folder)))  # noqa: PTH207, as it may be absolute
    return [Path(os.path.normpath(path)) for path in found if path.is_file()]


def _own_program(program: str, folder: Path) -> list[Path]:
    """An update of the system's Python or shell must not set days of work aside."""
    found = find_program(program, folder)
    if not found:
        return []
    installed = shutil.which(Path(found).name)
    return [] if installed and Path(installed).samefile(found) else [Path(os.path.normpath(found))]


def _input_words(arguments: Sequence[str]) -> Iterator[str]:
    """Each argument, and the words in it, as of `--config=FILE` or a shell's line. `-m oracle` names oracle.py."""
    before = ""
    for argument in arguments:
        if not _BEFORE_OUTPUT.fullmatch(before):
            yield argument
        for word in filter(None, _WORD_GAP.split(argument)):
            if before == "-m":
                module = word.replace(".", "/")
                yield from (f"{module}.py", f"{module}/__main__.py")
            elif not _BEFORE_OUTPUT.fullmatch(before):
                yield word.strip("\"'")
            before = word
