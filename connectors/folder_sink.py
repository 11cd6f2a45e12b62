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
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import fastavro

from ..schemas.errors import InputError
from ..schemas.outputs import DECISIONS, LIFT, SELECTION, Decisions, Lifts, Output, Selections
from ..schemas.records import Json, Lift, defaults, schema_json, to_json
from .atomic import replacing
from .claiming import claimed
from .health import HEALTH, SINK
from .history import file_name
from .output_folder import (
    BOOKMARK,
    PREFIX,
    STREAM,
    STREAM_FACTS,
    latest_lifts,
    locked,
    read_bookmark,
    read_records,
    write_manifest,
)
from .record_files import new_file_name, write_records
from .sink import Segment, taken_over

SNAPSHOT = "snapshot"
PROVISIONAL = "provisional"
_MERGED_AT_ONCE = 16
LARGE_FILE = 16 << 20


class FolderSink:
    def __init__(self, folder: str) -> None:
        self.folder, self._locked = Path(folder), False

    def bookmark(self) -> Json | None:
        return read_bookmark(self.folder)

    def _store(self, name: str, data: bytes) -> None:
        def attempt() -> None:
            with replacing(self.folder / name, durable=True) as stream:
                stream.write(data)

        HEALTH.patiently(SINK, attempt, OSError)

    def keep(self, bookmark: Json) -> None:
        self._store(BOOKMARK, to_json(bookmark))

    def check_owner(self, owner: str) -> None:
        """A job on a cluster outlives its command, and so the command's lock."""
        if not self._locked and (self.bookmark() or {}).get("owner", owner) != owner:
            raise taken_over(str(self.folder))

    def save_segment(self, name: str, data: bytes) -> int:
        self._store(f"{SNAPSHOT}/{PREFIX}{name}", data)
        return 0

    def load_segments(self, segments: Sequence[Segment]) -> Iterator[bytes]:
        for segment in segments:
            path = self.folder / SNAPSHOT / f"{PREFIX}{segment['name']}"
            yield path.read_bytes() if path.exists() else b""

    def drop_segments_but(self, segments: Sequence[Segment]) -> None:
        wanted = {f"{PREFIX}{segment['name']}" for segment in segments}
        for path in (self.folder / SNAPSHOT).glob(f"{PREFIX}*"):
            if path.name not in wanted:
                path.unlink()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        with claimed(self.folder) as manifest:
            if manifest and manifest["status"] != STREAM:
                raise InputError(f"{self.folder} holds a replay's results; choose another --to")
            self._locked = True
            yield

    def take_over(self, facts: Json) -> str:
        """A crash's drafts go, and so do provisional decisions, which will be made again."""
        write_manifest(self.folder, STREAM, **{name: facts[name] for name in STREAM_FACTS})
        drafts = f".{PREFIX}*.tmp"
        for pattern in (drafts, f"*/{drafts}", f"{DECISIONS}/{PREFIX}{PROVISIONAL}-*.avro"):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)
        return uuid.uuid4().hex

    def _selection_path(self, publisher: str) -> Path:
        return self.folder / SELECTION / file_name(publisher)

    def standing_selection(self, publisher: str) -> Json | None:
        try:
            return json.loads(self._selection_path(publisher).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def write(self, outputs: Sequence[Output]) -> None:
        """If the disk fails part-way, some are written twice, which their keys make harmless."""
        HEALTH.patiently(SINK, lambda: self._write(outputs), OSError)

    def _write(self, outputs: Sequence[Output]) -> None:
        shelves: defaultdict[tuple[str, str], list[Output]] = defaultdict(list)
        lifts: defaultdict[str, list[Lift]] = defaultdict(list)
        for output in outputs:
            if isinstance(output, Selections):
                for selection in output.records:
                    with replacing(self._selection_path(selection["publisher"])) as stream:
                        stream.write(to_json(selection) + b"\n")
            elif isinstance(output, Lifts):
                for lift in output.records:
                    lifts[f"{lift['day']:%Y%m%d}"].append(lift)
            else:
                provisional = isinstance(output, Decisions) and output.provisional
                shelves[output.kind, PROVISIONAL if provisional else "0"].append(output)
        for day, records in lifts.items():
            shelves[LIFT, day].append(Lifts.of(records))
        for (kind, shelf), some in shelves.items():
            self._write_file(kind, shelf, some)
            if shelf != PROVISIONAL:
                self._merge(kind, shelf)

    def _write_file(self, kind: str, shelf: str, outputs: Iterable[Output]) -> None:
        with replacing(self.folder / new_file_name(kind, shelf), durable=True) as stream:
            write_records(kind, stream, outputs)

    def _merge(self, kind: str, shelf: str) -> None:
        """A crash part-way leaves records twice, which their keys make harmless."""
        with locked(self.folder / kind, fcntl.LOCK_EX | fcntl.LOCK_NB) as free:
            while free:
                paths = (self.folder / kind).glob(f"{PREFIX}{shelf}-*")
                paths = [p for p in paths if kind == LIFT or p.stat().st_size < LARGE_FILE]
                if len(paths) < _MERGED_AT_ONCE:
                    return
                shelf = shelf if kind == LIFT else str(int(shelf) + 1)
                self._join(kind, shelf, paths)
                for path in paths:
                    path.unlink()

    def _join(self, kind: str, shelf: str, paths: list[Path]) -> None:
        if kind == LIFT:
            standing = latest_lifts(record for path in paths for record in read_records(path))
            self._write_file(kind, shelf, [Lifts.of(standing)])
        elif kind == DECISIONS:
            self._write_file(kind, shelf, (b for path in paths for b in _decision_blocks(path)))
        else:
            with replacing(self.folder / new_file_name(kind, shelf), durable=True) as joined:
                for path in paths:
                    with path.open("rb") as stream:
                        shutil.copyfileobj(stream, joined)


def _decision_blocks(path: Path) -> Iterable[Decisions]:
    """Blocks are copied as they are, unless an earlier release wrote them with other fields."""
    with path.open("rb") as stream:
        blocks = fastavro.block_reader(stream)
        written, ours = (
            [field["name"] for field in layout["fields"]]  # type: ignore
            for layout in (blocks.writer_schema, schema_json("decision"))
        )
        for block in blocks:
            if written == ours:
                yield Decisions(block.num_records, block.bytes_.getvalue())  # type: ignore
            else:
                yield Decisions.of([defaults("decision") | record for record in block])  # type: ignore
