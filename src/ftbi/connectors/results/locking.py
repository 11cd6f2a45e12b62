"""Lock an output folder, so that runs never mix and other people's files are never touched."""

import fcntl
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.outputs import SELECTION
from ...schemas.records import Json
from .folder import (
    BOOKMARK,
    FINISHED,
    MANIFEST,
    PREFIX,
    RECORD_FOLDERS,
    REPORTS,
    STREAM,
    UNFINISHED,
    locked,
    read_manifest,
    record_files,
    write_manifest,
)
from .publisher_pages import remove_pages

STAGING = f".{PREFIX}staging"
NEWER_TABLES = {
    "algorithms.csv": b"publisher,algorithm,auctions,traffic,",
    "actions.csv": b"publisher,advice,algorithm,worth_per_day,",
}
"""How each one begins."""


@contextmanager
def locked_for_run(folder: Path) -> Iterator[Json | None]:
    """Lock the folder for one run. Yields the previous run's manifest, if there was one."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the output needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder, fcntl.LOCK_EX | fcntl.LOCK_NB) as ours:
        if not ours:
            raise InputError(f"another run is writing to {folder}")
        manifest = read_manifest(folder)
        for name in (MANIFEST, *REPORTS, *RECORD_FOLDERS, SELECTION, BOOKMARK):
            path = folder / name
            if (
                manifest is None
                and path.exists()
                and not (path.is_dir() and not any(path.iterdir()))
            ):
                raise InputError(f"{path} was not written by ftbi; choose another output folder")
        check_newer_tables(folder)
        yield manifest


def check_newer_tables(folder: Path) -> None:
    """Earlier releases did not write these, so one in their folders may be the user's."""
    for name, header in NEWER_TABLES.items():
        if (path := folder / name).is_file():
            with path.open("rb") as stream:
                if not header.startswith(stream.read(len(header))):
                    raise InputError(f"{path} was not written by ftbi; move it away")


def check_free_for_reports(folder: Path) -> None:
    """Reports that are written outside their run's folder may replace only other reports."""
    if read_manifest(folder):
        raise InputError(f"{folder} holds another run's results; choose another --out")
    summary = folder / "run.json"
    ours = summary.is_file() and b'"rejected_by_reason"' in summary.read_bytes()
    for path in () if ours else (folder / name for name in REPORTS):
        if path.exists():
            raise InputError(f"{path} was not written by ftbi; choose another --out")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A staging folder for a replay's files. The previous results remain until `publish`."""
    with locked_for_run(folder) as manifest:
        if manifest is None:
            write_manifest(folder, UNFINISHED)
        elif manifest["status"] == STREAM:
            raise InputError(f"{folder} holds a stream's results; choose another output folder")
        staging = folder / STAGING
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def publish(staging: Path, folder: Path, names: list[str], **fields: object) -> None:
    for name in REPORTS:
        (folder / name).unlink(missing_ok=True)
    remove_pages(str(folder))
    write_manifest(folder, UNFINISHED)
    for kind in {*RECORD_FOLDERS, *(name.partition("/")[0] for name in names)}:
        (folder / kind).mkdir(exist_ok=True)
    for kind in (*RECORD_FOLDERS, SELECTION):
        for path in record_files(folder / kind):
            path.unlink()
    sizes = {name: (staging / name).replace(folder / name).stat().st_size for name in sorted(names)}
    write_manifest(folder, FINISHED, **fields, files=sizes)
