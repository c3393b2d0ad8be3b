"""Public data sets."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from rtalloc.arc.files.cort import read_folder
from rtalloc.arc.files.download import Progress, download, unpack_case
from rtalloc.core.contract import copy_sample
from rtalloc.errors import InputError, suggestion
from rtalloc.formats.files import file_sha256

ADDRESSES = {
    "cort-prostate": "https://s3.ap-northeast-1.wasabisys.com/gigadb-datasets/live/pub/10.5524/100001_101000/100110/"
    "PROSTATE.zip"
}
ProgressBar = Callable[[str], AbstractContextManager[Progress]]  # takes the bar's label


@dataclass(frozen=True)
class Fetched:
    folder: Path
    case_file: Path
    structures: int
    matrices: int
    sha256: str | None  # of the zip, unless the folder was there already


def fetch_data_set(name: str, source: str | None, out: Path, sha256: str | None, progress_bar: ProgressBar) -> Fetched:
    """Download a data set and unpack it, with a case file that plans it. Nothing is overwritten."""
    if name not in ADDRESSES:
        raise InputError(f"There is no data set '{name}'. {suggestion(name, ADDRESSES)}")
    folder = out / "prostate"
    case_file = out / "prostate.toml"
    if not folder.exists():
        sha256 = _install(ADDRESSES[name] if source is None else source, folder, sha256, progress_bar)
    elif source is not None or sha256 is not None:
        raise InputError(f"{folder} exists already. Remove it, or choose another place with --out.")
    try:
        case = read_folder(folder)
    except InputError as error:
        raise InputError(f"{error} Remove {folder} to fetch it again.") from None
    if not case_file.exists():
        copy_sample("rtalloc.arc.sample", "cort", out)
    return Fetched(folder, case_file, len(case.structure_files), len(case.beams), sha256)


def _install(source: str, folder: Path, expected_sha256: str | None, progress_bar: ProgressBar) -> str:
    is_address = source.lower().startswith(("http://", "https://"))
    if not is_address and ("://" in source or not source):
        raise InputError(f"--source '{source}': give the path of a zip file, or an http:// or https:// address.")
    archive = folder.with_suffix(".download.zip") if is_address else Path(source).expanduser()
    if is_address:
        with progress_bar("Downloading") as progress:
            download(source, archive, progress)
    sha256 = file_sha256(archive)
    if expected_sha256 is not None and sha256 != expected_sha256.strip().lower():
        raise InputError(f"{archive} has the SHA-256 {sha256}, not the one given. Nothing was unpacked. Get it again.")
    with progress_bar("Unpacking") as progress:
        unpack_case(archive, folder, progress)
    if is_address:
        archive.unlink()  # kept on a failure, so that a long download is not lost
    return sha256
