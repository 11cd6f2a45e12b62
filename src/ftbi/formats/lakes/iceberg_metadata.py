"""Which of an Iceberg table's metadata files is current, without its catalog.

A file such as `v7.metadata.json` is committed by being created. `00007-UUID.metadata.json`
is written first, and stays if the catalog then refuses it or its writer dies. It is known to be
committed only if a later file was built on it, or `version-hint.text` names it.
"""

import gzip
import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ...schemas.errors import InputError
from ...schemas.records import Json
from .lake import COMMIT_SECONDS, Opener, TableState, Version

LOG_FILE = re.compile(
    r"(?:v|(?=\d+-[-\da-f]{36}))(\d+)(-[-\da-f]{36})?(\.gz)?\.metadata\.json(\.gz)?"
)
_HINT = "version-hint.text"


def load(table: str, name: str, open_file: Opener) -> Json:
    with open_file(f"{table}/metadata/{name}") as stream:
        data = stream.read()
    return json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)


def relocated(table: str, original: str, location: str) -> str:
    """Paths in a table are absolute, and the table may have been copied from `original`."""
    root, path = (re.sub(r"^\w+:/*", "/", each) for each in (original.rstrip("/") + "/", location))
    if path.startswith(root):
        return f"{table}/{path.removeprefix(root)}"
    return path if location.startswith("file:") else location


def history(metadata: Json) -> Iterator[Json]:
    """The current snapshot and its ancestors. The last has only an id, if it has expired."""
    snapshots = {snapshot["snapshot-id"]: snapshot for snapshot in metadata.get("snapshots", ())}
    snapshot_id = metadata.get("current-snapshot-id")
    while snapshot_id not in (None, -1):
        yield (snapshot := snapshots.pop(snapshot_id, {"snapshot-id": snapshot_id}))
        snapshot_id = snapshot.get("parent-snapshot-id")


def operation(snapshot: Json) -> str:
    return snapshot.get("summary", {}).get("operation", "overwrite")


class MetadataFile(NamedTuple):
    name: str
    table_id: str | None
    version: Version
    parent: str | None
    manifest_list: str | None


@lru_cache(maxsize=4096)
def _summary(table: str, name: str, open_file: Opener, _folder: int) -> MetadataFile:
    snapshots = [*history(metadata := load(table, name, open_file))]
    current, parents = next(iter(snapshots), {}), metadata.get("metadata-log")
    # Expiry may leave only compactions, and remove the oldest one's link to its parent.
    changes = [each for each in snapshots if operation(each) != "replace"] or snapshots[-1:]
    rows = changes[0]["snapshot-id"] if changes else 0
    manifests = current.get("manifest-list")
    return MetadataFile(
        name,
        metadata.get("table-uuid"),
        Version(current.get("snapshot-id", 0), rows, metadata["last-updated-ms"] / 1000),
        parents[-1]["metadata-file"].rpartition("/")[2] if parents else None,
        manifests and relocated(table, metadata["location"], manifests),
    )


class Choice(NamedTuple):
    committed: MetadataFile | None
    """The latest that is known to be."""
    newer: list[MetadataFile]
    """Those that were built on it."""
    likely: list[MetadataFile]
    """Those of `newer` that may be current. With more than one, there is no way to tell."""
    note: str = ""
    """Why a file of `newer` is not read."""
    is_final: bool = True
    """False if rows that are not read may yet turn out to be committed."""

    @property
    def state(self) -> TableState:
        return TableState(
            self.committed and self.committed.version,
            self.likely[0].version if len(self.likely) == 1 else None,
            frozenset(file.version.rows for file in self.newer),
            "" if self.is_final else self.note,
        )


class MetadataFolder:
    def __init__(self, table: str, names: list[str], open_file: Opener) -> None:
        self._table, self._open, self._has_hint = table, open_file, _HINT in names
        self._numbers = {m[0]: int(m[1]) for m in filter(None, map(LOG_FILE.fullmatch, names))}
        self._contents = hash(frozenset(names))

    def _file(self, name: str) -> MetadataFile:
        """A name without a UUID is used again if the table is recreated."""
        return _summary(self._table, name, self._open, self._contents * name.startswith("v"))

    def _newest(self) -> list[MetadataFile]:
        """The files with the highest number. A dropped table may have left higher ones."""
        counts, ends, errors = Counter(self._numbers.values()), [], {}
        for name, number in self._numbers.items():
            if counts[number] > counts[number + 1]:  # Some file here has no successor.
                try:
                    ends.append(self._file(name))
                except (ValueError, EOFError) as error:  # Its writer died, or is still writing.
                    errors[number] = error
        if max(errors, default=-1) > max((self._numbers[file.name] for file in ends), default=-1):
            raise errors[max(errors)]
        table_id = max(ends, key=lambda file: file.version.written_at).table_id
        own = {file: self._numbers[file.name] for file in ends if file.table_id == table_id}
        highest = max(own.values())
        return sorted(file for file, number in own.items() if number == highest)

    def _hinted(self, files: list[MetadataFile]) -> MetadataFile | None:
        """The hint is a file's name, with or without its suffix, or a file's number."""
        if not self._has_hint:
            return None
        with self._open(f"{self._table}/metadata/{_HINT}") as stream:
            hint = stream.read().decode("utf-8-sig", "replace").strip().rpartition("/")[2]
        named = [
            file
            for file in files
            if file.name in (hint, f"{hint}.metadata.json")
            or (hint.isdecimal() and int(hint) == self._numbers[file.name])
        ]
        return named[0] if len(named) == 1 else None

    def _was_cleaned_up(self, file: MetadataFile) -> bool:
        """A writer that is refused deletes its manifests."""
        try:
            if file.manifest_list:
                self._open(file.manifest_list).close()
        except FileNotFoundError:
            return True
        return False

    def choose(self) -> Choice:
        newest = self._newest()
        if newest[-1].name.startswith("v"):
            return Choice(newest[-1], [], [])
        parent = self._file(name) if (name := newest[0].parent) in self._numbers else None
        if (hinted := self._hinted([*newest, *filter(None, [parent])])) in newest:
            return Choice(hinted, [], [])
        if hinted and any(file.version.marker != hinted.version.marker for file in newest):
            note = f"{_HINT} names {hinted.name}, so the newer {newest[0].name} is not read"
            return Choice(parent, newest, [], note, is_final=False)
        left = [file for file in newest if not (parent and self._was_cleaned_up(file))]
        # A writer that began long after another would have built on its file, were it committed.
        latest = max((file.version.written_at for file in left), default=0)
        left = [file for file in left if latest - file.version.written_at < COMMIT_SECONDS]
        likely = [*{file.version.marker: file for file in left}.values()]
        if len(likely) > 1:
            note = (
                f"only the catalog knows whether {' or '.join(file.name for file in likely)} was "
                f"committed; write the name that it has in metadata/{_HINT}"
            )
            return Choice(parent, newest, likely, note, is_final=False)
        failed = " and ".join(file.name for file in newest if file not in left)
        return Choice(parent, newest, likely, failed and f"{failed} is taken for a failed commit")


def current_file(choice: Choice) -> MetadataFile:
    if len(choice.likely) > 1 or not (file := next(iter(choice.likely), choice.committed)):
        raise InputError(choice.note)
    return file
