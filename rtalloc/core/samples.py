"""Cases to start from: those of `rtalloc init` and `rtalloc demo`."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from rtalloc.core.kinds import DEMOS, kind_named
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import write_atomic

_DEMO_MARK = ".rtalloc-demo"


def write_sample(kind: str, folder: Path) -> None:
    """Write a commented case.toml with sample inputs, and replace no file."""
    sample = kind_named(kind).sample
    if sample is None:
        raise InputError(f"The kind '{kind}' has no sample. Write its case file yourself.")
    with tempfile.TemporaryDirectory() as scratch:
        sample(Path(scratch))
        entries = sorted(Path(scratch).iterdir())
        for entry in entries:
            if (folder / entry.name).exists():
                raise InputError(f"{folder / entry.name} exists already, and is left as it is. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for entry in entries:
            shutil.move(entry, folder / entry.name)


def write_demo(name: str, out: Path, progress: Callable[[str], None], keep: bool = False) -> Path:
    """Generate a demo's inputs within its result folder, or `keep` those that are there. Return the case file."""
    if name not in DEMOS:
        raise InputError(f"There is no demo '{name}'. {suggestion(name, DEMOS)}")
    folder = out / f"{name}-input"
    if folder.exists() and not (folder / _DEMO_MARK).exists():
        raise InputError(f"{folder} holds other files than a demo's. Choose another --out.")
    case_file = folder / "case.toml"
    if keep and case_file.exists():
        return case_file
    write_atomic(folder / _DEMO_MARK, b"")
    kind = kind_named(DEMOS[name])
    if kind.demo:
        kind.demo(folder, progress)
    elif kind.sample:
        kind.sample(folder)
    return case_file
