"""A stream's output folder. A file appears whole or not at all, and small ones are merged."""

import fcntl
import json
import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import fastavro

from ...reports.folder import PREFIX, latest_lifts, locked, our_files, read_records
from ...schemas.atomic import replacing
from ...schemas.names import file_stem
from ...schemas.records import Decisions, Record, to_json
from ..parts import SUFFIXES, Part
from ..publisher import DECISIONS, LIFT, SELECTION

_BOOKMARK = "bookmark.json"
_PROVISIONAL = "provisional"
# So many files of one level become one of the next, so their number grows as a logarithm.
_MERGED_AT_ONCE = 16
_LARGE_FILE = 16 << 20
_LARGE_LIFT_FILE = 2 << 20  # These are merged record by record, while the stream waits.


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

    def selected_at(self, publisher: str) -> datetime | None:
        try:
            return datetime.fromisoformat(
                json.loads(self._selection_path(publisher).read_bytes())["timestamp"]
            )
        except (FileNotFoundError, ValueError, KeyError):
            return None

    def write(self, outputs: Iterable[tuple[str, Any]]) -> None:
        groups = defaultdict(list)
        for tag, payload in outputs:
            if tag == SELECTION:
                with replacing(self._selection_path(payload["publisher"])) as stream:
                    stream.write(to_json(payload) + b"\n")
            else:
                groups[
                    tag, _PROVISIONAL if tag == DECISIONS and payload.provisional else "0"
                ].append(payload)
        for (tag, level), payloads in groups.items():
            self._write_part(tag, level, payloads)
            self._merge(tag)

    def _new_path(self, tag: str, level: str) -> Path:
        return self.folder / tag / f"{PREFIX}{level}-{uuid.uuid4().hex}{SUFFIXES[tag]}"

    def _write_part(self, tag: str, level: str, payloads: Iterable[Any]) -> None:
        with replacing(self._new_path(tag, level), durable=True) as stream:
            part = Part(tag, stream)
            for payload in payloads:
                part.add(payload)
            part.finish()

    def _merge(self, tag: str) -> None:
        """A crash part-way leaves records twice, which their keys make harmless."""
        with locked(self.folder / tag, fcntl.LOCK_EX | fcntl.LOCK_NB) as free:
            levels, large = defaultdict(list), _LARGE_LIFT_FILE if tag == LIFT else _LARGE_FILE
            for path in our_files(self.folder / tag) if free else []:
                if (
                    level := re.match(rf"{PREFIX}(\d+)-", path.name)
                ) and path.stat().st_size < large:
                    levels[int(level[1])].append(path)
            for level, paths in levels.items():
                if len(paths) >= _MERGED_AT_ONCE:
                    self._join(tag, str(level + 1), paths)
                    for path in paths:
                        path.unlink()

    def _join(self, tag: str, level: str, paths: list[Path]) -> None:
        if tag == LIFT:
            self._write_part(
                tag, level, [latest_lifts(r for path in paths for r in read_records(path))]
            )
        elif tag == DECISIONS:
            self._write_part(
                tag, level, (block for path in paths for block in _decision_blocks(path))
            )
        else:
            with replacing(self._new_path(tag, level), durable=True) as joined:
                for path in paths:
                    with path.open("rb") as stream:
                        shutil.copyfileobj(stream, joined)


def _decision_blocks(path: Path) -> Iterable[Decisions]:
    with path.open("rb") as stream:
        blocks: Any = fastavro.block_reader(stream)
        for block in blocks:
            yield Decisions(block.num_records, block.bytes_.getvalue())
