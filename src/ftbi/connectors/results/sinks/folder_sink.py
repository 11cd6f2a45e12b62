"""A stream's output folder. Files are written atomically, and small ones are merged.

A file's name has its tier. Decisions and rejected rows move up a tier with each merge, so the
number of files grows logarithmically. Lifts have a tier for each day, where a merge drops the
running sums that have been superseded.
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

from ....monitoring.health import HEALTH, SINK
from ....runtime.checkpoints import Segment
from ....schemas.errors import InputError
from ....schemas.outputs import DECISIONS, LIFT, Decisions, Lifts, Output, Selections
from ....schemas.records import Json, Lift, defaults, schema_json, to_json
from ....schemas.segments import key_of
from ....schemas.status import ReaderStatus, Statuses
from ...sink import fenced
from ...storage.atomic import atomic_write
from ..folder import (
    BOOKMARK,
    PREFIX,
    SNAPSHOT,
    STREAM,
    latest_lifts,
    locked,
    read_bookmark,
    read_records,
    selection_file,
    write_stream_manifest,
)
from ..locking import locked_for_run
from ..statuses import StatusFiles, status_file
from ..writer import new_file_name, write_records
from .repair import FolderRepair, check_has_bookmark

PROVISIONAL = "provisional"
_MERGED_AT_ONCE = 16
LARGE_FILE = 16 << 20


class FolderSink:
    def __init__(self, folder: str) -> None:
        self.folder, self._repair = Path(folder), FolderRepair(str(folder))

    def load_bookmark(self) -> Json | None:
        return read_bookmark(self.folder)

    def _store(self, name: str, data: bytes) -> None:
        def attempt() -> None:
            with atomic_write(self.folder / name, durable=True) as stream:
                stream.write(data)

        HEALTH.retry(SINK, attempt, OSError)

    def save_bookmark(self, bookmark: Json) -> None:
        self._store(BOOKMARK, to_json(bookmark))

    def check_owner(self, owner: str) -> None:
        """A job on a cluster outlives its command, and so the command's lock."""
        if (self.load_bookmark() or {}).get("owner", owner) != owner:
            raise fenced(str(self.folder))

    def repair(self, bookmark: Json) -> bool:
        return HEALTH.retry(SINK, lambda: self._repair.run(bookmark), OSError)

    def save_segment(self, name: str, data: bytes) -> int:
        self._store(f"{SNAPSHOT}/{PREFIX}{name}", data)
        return 0

    def load_segments(self, segments: Sequence[Segment]) -> Iterator[bytes]:
        for segment in segments:
            path = self.folder / SNAPSHOT / f"{PREFIX}{segment['name']}"
            yield path.read_bytes() if path.exists() else b""

    def retain_segments(self, segments: Sequence[Segment]) -> None:
        wanted = {f"{PREFIX}{segment['name']}" for segment in segments}
        for path in (self.folder / SNAPSHOT).glob(f"{PREFIX}*"):
            if path.name not in wanted:
                path.unlink()

    @contextmanager
    def lock(self) -> Iterator[None]:
        with locked_for_run(self.folder) as manifest:
            if manifest and manifest["status"] != STREAM:
                raise InputError(f"{self.folder} holds a replay's results; choose another --to")
            check_has_bookmark(str(self.folder))
            yield

    def take_over(self, config: Json) -> str:
        """Delete a crash's temporary files, and provisional decisions, which will be made again."""
        write_stream_manifest(self.folder, config)
        temporary = f".{PREFIX}*.tmp"
        for pattern in (temporary, f"*/{temporary}", f"{DECISIONS}/{PREFIX}{PROVISIONAL}-*.avro"):
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)
        return uuid.uuid4().hex

    def read_selection(self, key: str) -> Json | None:
        try:
            return json.loads((self.folder / selection_file(key)).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def read_statuses(self) -> Statuses:
        return HEALTH.retry(SINK, StatusFiles(str(self.folder)).read, OSError)

    def write_statuses(self, statuses: Sequence[ReaderStatus]) -> None:
        for status in statuses:
            self._store(status_file(status), status.to_json())

    def write(self, outputs: Sequence[Output]) -> None:
        """If the disk fails part-way, some are written twice, which their keys make harmless."""
        HEALTH.retry(SINK, lambda: self._write(outputs), OSError)

    def _write(self, outputs: Sequence[Output]) -> None:
        tiers: defaultdict[tuple[str, str], list[Output]] = defaultdict(list)
        lifts: defaultdict[str, list[Lift]] = defaultdict(list)
        for output in outputs:
            if isinstance(output, Selections):
                for selection in output.records:
                    with atomic_write(self.folder / selection_file(key_of(selection))) as stream:
                        stream.write(to_json(selection) + b"\n")
            elif isinstance(output, Lifts):
                for lift in output.records:
                    lifts[f"{lift['day']:%Y%m%d}"].append(lift)
            else:
                provisional = isinstance(output, Decisions) and output.provisional
                tiers[output.kind, PROVISIONAL if provisional else "0"].append(output)
        for day, records in lifts.items():
            tiers[LIFT, day].append(Lifts.of(records))
        for (kind, tier), group in tiers.items():
            self._write_file(kind, tier, group)
            if tier != PROVISIONAL:
                self._merge(kind, tier)

    def _write_file(self, kind: str, tier: str, outputs: Iterable[Output]) -> None:
        with atomic_write(self.folder / new_file_name(kind, tier), durable=True) as stream:
            write_records(kind, stream, outputs)

    def _merge(self, kind: str, tier: str) -> None:
        """A crash part-way leaves records twice, which their keys make harmless."""
        with locked(self.folder / kind, fcntl.LOCK_EX | fcntl.LOCK_NB) as free:
            while free:
                paths = (self.folder / kind).glob(f"{PREFIX}{tier}-*")
                paths = [p for p in paths if kind == LIFT or p.stat().st_size < LARGE_FILE]
                if len(paths) < _MERGED_AT_ONCE:
                    return
                tier = tier if kind == LIFT else str(int(tier) + 1)
                self._concatenate(kind, tier, paths)
                for path in paths:
                    path.unlink()

    def _concatenate(self, kind: str, tier: str, paths: list[Path]) -> None:
        if kind == LIFT:
            latest = latest_lifts(record for path in paths for record in read_records(path))
            self._write_file(kind, tier, [Lifts.of(latest)])
        elif kind == DECISIONS:
            self._write_file(kind, tier, (b for path in paths for b in _decision_blocks(path)))
        else:
            with atomic_write(self.folder / new_file_name(kind, tier), durable=True) as joined:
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
