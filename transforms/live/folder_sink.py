"""A stream's output folder. A file appears whole or not at all, and small ones are merged.

A file's name gives its shelf. Decisions and rejected rows move up a numbered shelf with each merge,
so their files grow in number as a logarithm. Lifts stay on their day's, where a merge drops the
running sums that have been overtaken.
"""

import fcntl
import json
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fastavro

from ...reports.folder import PREFIX, latest_lifts, locked, read_records
from ...schemas.atomic import replacing
from ...schemas.names import file_stem
from ...schemas.records import Decisions, Record, to_json
from ..parts import SUFFIXES, Part
from ..publisher import DECISIONS, LIFT, SELECTION

_BOOKMARK = "bookmark.json"
_PROVISIONAL = "provisional"
_MERGED_AT_ONCE = 16
_LARGE_FILE = 16 << 20


class FolderSink:
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)

    def bookmark(self) -> Record | None:
        path = self.folder / _BOOKMARK
        return json.loads(path.read_bytes()) if path.exists() else None

    def keep(self, bookmark: Record) -> None:
        with replacing(self.folder / _BOOKMARK, durable=True) as stream:
            stream.write(to_json(bookmark))

    def clear_leftovers(self) -> None:
        """Drafts that a crash left, and provisional decisions, which will be made again."""
        drafts = f".{PREFIX}*.tmp"
        for pattern in (drafts, f"*/{drafts}", f"{DECISIONS}/{PREFIX}{_PROVISIONAL}-*.avro"):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)

    def _selection_path(self, publisher: str) -> Path:
        return self.folder / SELECTION / f"{file_stem(publisher)}.json"

    def standing_selection(self, publisher: str) -> Record | None:
        try:
            return json.loads(self._selection_path(publisher).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def write(self, outputs: Iterable[tuple[str, Any]]) -> None:
        shelves = defaultdict(list)
        for tag, payload in outputs:
            if tag == SELECTION:
                with replacing(self._selection_path(payload["publisher"])) as stream:
                    stream.write(to_json(payload) + b"\n")
            elif tag == LIFT:
                for record in payload:
                    shelves[tag, f"{record['day']:%Y%m%d}"].append([record])
            else:
                provisional = tag == DECISIONS and payload.provisional
                shelves[tag, _PROVISIONAL if provisional else "0"].append(payload)
        for (tag, shelf), payloads in shelves.items():
            self._write_part(tag, shelf, payloads)
            if shelf != _PROVISIONAL:
                self._merge(tag, shelf)

    def _new_path(self, tag: str, shelf: str) -> Path:
        return self.folder / tag / f"{PREFIX}{shelf}-{uuid.uuid4().hex}{SUFFIXES[tag]}"

    def _write_part(self, tag: str, shelf: str, payloads: Iterable[Any]) -> None:
        with replacing(self._new_path(tag, shelf), durable=True) as stream:
            part = Part(tag, stream)
            for payload in payloads:
                part.add(payload)
            part.finish()

    def _merge(self, tag: str, shelf: str) -> None:
        """A crash part-way leaves records twice, which their keys make harmless."""
        with locked(self.folder / tag, fcntl.LOCK_EX | fcntl.LOCK_NB) as free:
            while free:
                paths = (self.folder / tag).glob(f"{PREFIX}{shelf}-*")
                paths = [p for p in paths if tag == LIFT or p.stat().st_size < _LARGE_FILE]
                if len(paths) < _MERGED_AT_ONCE:
                    return
                shelf = shelf if tag == LIFT else str(int(shelf) + 1)
                self._join(tag, shelf, paths)
                for path in paths:
                    path.unlink()

    def _join(self, tag: str, shelf: str, paths: list[Path]) -> None:
        if tag == LIFT:
            standing = latest_lifts(record for path in paths for record in read_records(path))
            self._write_part(tag, shelf, [standing])
        elif tag == DECISIONS:
            self._write_part(tag, shelf, (b for path in paths for b in _decision_blocks(path)))
        else:
            with replacing(self._new_path(tag, shelf), durable=True) as joined:
                for path in paths:
                    with path.open("rb") as stream:
                        shutil.copyfileobj(stream, joined)


def _decision_blocks(path: Path) -> Iterable[Decisions]:
    with path.open("rb") as stream:
        blocks: Any = fastavro.block_reader(stream)
        for block in blocks:
            yield Decisions(block.num_records, block.bytes_.getvalue())
