"""Lock an output folder, so that runs never mix and other people's files are never touched."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.outputs import LEARNED, SELECTION
from ...schemas.records import Json
from .folder import (
    BOOKMARK,
    MANIFEST,
    RECORD_FOLDERS,
    REPORTS,
    SEGMENT_TABLES,
    locked,
    read_manifest,
    stored_manifest,
)

NEWER_TABLES = dict.fromkeys(SEGMENT_TABLES, b"publisher,segment,") | {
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
        manifest = stored_manifest(str(folder))
        for name in (MANIFEST, *REPORTS, *RECORD_FOLDERS, SELECTION, BOOKMARK):
            path = folder / name
            if (
                manifest is None
                and path.exists()
                and not (path.is_dir() and not any(path.iterdir()))
            ):
                raise InputError(f"{path} was not written by ftbi; choose another output folder")
        check_newer_tables(folder)
        if (folder / LEARNED).is_file():
            raise InputError(f"{folder / LEARNED} was not written by ftbi; move it away")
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
