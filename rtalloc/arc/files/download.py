"""Fetching a zipped CORT case, and unpacking it whole or not at all."""

import logging
import re
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pooch

from rtalloc import limits
from rtalloc.arc.files.cort import read_folder
from rtalloc.arc.files.cort_grid import GRID_FILE
from rtalloc.errors import InputError
from rtalloc.formats.files import unreadable

Progress = Callable[[int, int], None]  # bytes done, and bytes in all (0 if unknown)
_Members = dict[PurePosixPath, zipfile.ZipInfo]

_CHUNK_BYTES = 2**20
_TIMEOUT_S = 60
_ALWAYS_FINE_BYTES = 64 * 2**20  # whatever the archive's own size
# Leaving the folder, a drive or stream on Windows, or one of its devices.
_UNSAFE_PART = re.compile(
    r"/+|[. ]+|.*[:\x00-\x1f].*|(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE | re.DOTALL
)


@dataclass
class _Meter:
    """The progress bar that pooch expects. It also stops a download that never ends."""

    address: str
    progress: Progress
    total: int = 0
    done: int = 0

    def update(self, size: int) -> None:
        self.done += size
        what = f"{self.address}, size in bytes"
        limits.require_within(max(self.done, self.total), limits.ARCHIVE_EXPANDED_BYTES, what, "Check the address.")
        self.progress(min(self.done, self.total or self.done), self.total)

    def reset(self) -> None:
        self.done = 0

    def close(self) -> None:
        pass


def download(address: str, path: Path, progress: Progress) -> None:
    """Download over HTTP(S). A file appears at `path` only when it is complete."""
    pooch.get_logger().setLevel(logging.WARNING)
    fetch = pooch.HTTPDownloader(progressbar=_Meter(address, progress), chunk_size=_CHUNK_BYTES, timeout=_TIMEOUT_S)
    try:
        path.unlink(missing_ok=True)  # pooch would keep it, whichever address it came from
        pooch.retrieve(address, known_hash=None, fname=path.name, path=path.parent, downloader=fetch)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: the download failed ({str(error)[:200]}). Try again, or get the zip another way and give it "
            "with --source."
        ) from error


def unpack_case(archive: Path, folder: Path, progress: Progress) -> None:
    """Unpack the archive's CORT case, at whatever depth it lies, as a new folder."""
    try:
        archive_bytes = archive.stat().st_size
    except OSError as error:
        raise unreadable(archive, error) from error
    if not zipfile.is_zipfile(archive):
        raise InputError(
            f"{archive} is not a zip file, or is cut short. Download it again, from the zip's own address."
        )
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(archive) as content, tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as draft:
            members = _case_members(archive, content)
            _check_room(archive, archive_bytes, _unpacked_bytes(members), folder.parent)
            case = Path(draft) / folder.name
            _extract(content, members, case, progress)
            try:
                read_folder(case)
            except InputError as error:
                raise InputError(str(error).replace(str(case), str(archive))) from None
            case.rename(folder)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError) as error:
        raise InputError(f"{archive} is damaged ({error}). Download it again.") from error
    except OSError as error:
        raise InputError(
            f"{archive}: cannot be unpacked into {folder} ({error.strerror or error}). Check the archive, the free "
            "space and the folder's rights."
        ) from error


def _unpacked_bytes(members: _Members) -> int:
    return sum(member.file_size for member in members.values())


def _extract(content: zipfile.ZipFile, members: _Members, folder: Path, progress: Progress) -> None:
    total_bytes = _unpacked_bytes(members)
    done_bytes = 0
    for name, member in members.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with content.open(member) as source, (folder / name).open("xb") as target:
            while chunk := source.read(_CHUNK_BYTES):  # zipfile stops at the declared size
                done_bytes += target.write(chunk)
                progress(done_bytes, total_bytes)


def _case_members(archive: Path, content: zipfile.ZipFile) -> _Members:
    """Return the files in and below the grid file's folder, by their path from there."""
    limits.require_within(len(content.filelist), limits.ARCHIVE_FILES, f"{archive}, files", "Zip only the CORT case.")
    members = {}
    for member in content.filelist:
        name = PurePosixPath(member.filename.replace("\\", "/"))
        if any(map(_UNSAFE_PART.fullmatch, name.parts)) or stat.S_ISLNK(member.external_attr >> 16):
            raise InputError(
                f"{archive}: {member.filename!r} is a link, or a name that leads outside the folder. "
                "Nothing was unpacked. Get the archive from a source that you trust."
            )
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{archive} is encrypted, or compressed in an unusual way. Unpack it with your own tool.")
        if not member.filename.endswith(("/", "\\")):
            if name in members:
                raise InputError(f"{archive} holds {member.filename!r} twice. Zip the case again.")
            members[name] = member
    roots = [name.parent for name in members if name.name.lower() == GRID_FILE.lower()]
    if len(roots) != 1:
        raise InputError(f"{archive} holds {len(roots)} files called {GRID_FILE}. Give the zip of one CORT case.")
    return {name.relative_to(roots[0]): member for name, member in members.items() if roots[0] in name.parents}


def _check_room(archive: Path, archive_bytes: int, expanded_bytes: int, folder: Path) -> None:
    limit = min(limits.ARCHIVE_EXPANDED_BYTES, max(_ALWAYS_FINE_BYTES, limits.ARCHIVE_RATIO * archive_bytes))
    limits.require_within(expanded_bytes, limit, f"{archive}, bytes when unpacked", "No CORT case expands that much.")
    free_bytes = shutil.disk_usage(folder).free
    if expanded_bytes > free_bytes:
        raise InputError(
            f"{archive} needs {expanded_bytes / 1e9:.1f} GB, and {folder} has {free_bytes / 1e9:.1f} GB free. "
            "Make room, or choose another place with --out."
        )
