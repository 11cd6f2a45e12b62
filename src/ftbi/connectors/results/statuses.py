"""Readers' statuses in an output folder, and the sum of their summaries."""

from collections import Counter

from ...schemas.records import Json
from ...schemas.status import ReaderStatus, Statuses
from .. import storage
from ..storage import FileInfo
from .changed_files import read_changed

STATUS_FOLDER = "ftbi-status"


def status_file(status: ReaderStatus) -> str:
    return f"{STATUS_FOLDER}/{status.name}.json"


class StatusFiles:
    def __init__(self, folder: str) -> None:
        self._folder, self._seen = f"{folder}/{STATUS_FOLDER}", dict[str, FileInfo]()
        self._statuses: Statuses = {}

    def read(self) -> Statuses:
        """By path. Only the files that have changed since the last call are fetched."""
        listing = storage.list_dir(self._folder)
        for name, text in read_changed(self._folder, listing, self._seen):
            self._statuses[name], self._seen[name] = ReaderStatus.from_json(text), listing[name]
        return {f"{self._folder}/{n}": s for n, s in self._statuses.items() if n in listing}


def current_readers(statuses: Statuses) -> dict[int, ReaderStatus]:
    """Each reader's whole status, by index, without those of a job with another number of them."""
    whole = [status for status in statuses.values() if status and status.keys[0] == 0]
    if not whole:
        return {}
    latest = max(whole, key=lambda status: status.time)
    return {
        s.reader: s for s in sorted(whole, key=lambda s: s.reader) if s.readers == latest.readers
    }


def cluster_summary(statuses: Statuses) -> Json:
    """What a stream in one process keeps in its bookmark, summed over a cluster's readers.

    A summary is part of a reader's position, so rows that a restore reads again count once.
    """
    warnings = [
        f"{path} is damaged, so some warnings and counts may be missing"
        for path, status in statuses.items()
        if status is None
    ]
    summaries = [
        s.summary for s in current_readers(statuses).values() if s.on_cluster and s.summary
    ]
    if not summaries:
        return {}
    passed_over, adjusted = Counter[str](), Counter[str]()
    for summary in summaries:
        warnings += summary.warnings
        passed_over.update(summary.passed_over)
        adjusted.update(summary.adjusted)
    warnings = [*dict.fromkeys(warnings)]
    return {"warnings": warnings, "passed_over": dict(passed_over), "adjusted": dict(adjusted)}
