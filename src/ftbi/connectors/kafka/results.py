"""A stream's output topics, copied to a folder that the reports can read."""

import base64
import json
from collections.abc import Iterator
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import Any

from ...schemas.errors import InputError
from ...schemas.outputs import (
    DECISIONS,
    LIFT,
    REJECTED,
    SELECTION,
    Decisions,
    Lifts,
    Output,
    Rejections,
    Selections,
)
from ...schemas.records import defaults
from ...schemas.segments import key_of, publisher_of
from ..results.folder import latest_lifts, write_stream_manifest
from ..results.sinks.folder_sink import FolderSink
from ..results.statuses import cluster_summary
from ..results.writer import new_file_name, write_records
from .bookmarks import last_bookmark
from .clients import Cluster
from .large_records import PART_KEY, Record, whole_records
from .latest import LatestSelections
from .statuses import read_statuses

_LIFTS_AT_ONCE = 10_000
"""Bounds the memory. A reader of the copy drops any superseded records that remain."""
_FROM_TEXT = {
    **dict.fromkeys(
        ("timestamp", "settled", "valid_until", "interval_began"), datetime.fromisoformat
    ),
    **dict.fromkeys(("first_timestamp", "last_timestamp"), datetime.fromisoformat),
    "day": date.fromisoformat,
    **dict.fromkeys(("curve", "phases"), base64.b64decode),
}


def _foreign(record: Record) -> InputError:
    return InputError(f"{record.place}: this is not a record of ftbi's")


def _parsed(cluster: Cluster, kind: str, key_start: bytes = b"") -> Iterator[tuple[Record, Any]]:
    topic = f"{cluster.name}.{kind}"
    if not (partitions := cluster.topics(cluster.admin()).get(topic)):
        raise InputError(f"Kafka at {cluster.servers} has no topic {topic}")
    wanted = key_start, PART_KEY
    messages = (
        m for m in cluster.messages(topic, partitions) if (m.key() or b"").startswith(wanted)
    )
    for record in whole_records(messages):
        try:
            fields = json.loads(record.value)
            times = {
                n: parse(fields[n]) for n, parse in _FROM_TEXT.items() if fields.get(n) is not None
            }
        except (ValueError, TypeError, AttributeError):
            raise _foreign(record) from None
        yield record, fields | times


def _records(cluster: Cluster, kind: str, key_start: bytes = b"") -> Iterator[Any]:
    return (fields for _, fields in _parsed(cluster, kind, key_start))


def _selections(cluster: Cluster) -> Selections:
    latest, found = LatestSelections(), {}
    for record, fields in _parsed(cluster, SELECTION):
        try:
            if latest.accepts(fields, record):
                found[key_of(fields)] = fields
        except (LookupError, TypeError):
            raise _foreign(record) from None
    return Selections([defaults("selection") | fields for fields in found.values()])


def _final_decisions(cluster: Cluster, key: str) -> Decisions:
    """A topic keeps provisional decisions, so those that were made again are dropped here."""
    key_start = json.dumps([publisher_of(key)])[:-1].encode() + b","
    found = [d for d in _records(cluster, DECISIONS, key_start) if key_of(d) == key]
    firm = max((d["timestamp"] for d in found if not d["provisional"]), default=None)
    return Decisions.of(
        [
            defaults("decision") | d
            for d in found
            if not (d["provisional"] and firm and d["timestamp"] <= firm)
        ]
    )


def _outputs(cluster: Cluster, kind: str, key: str) -> Iterator[Output]:
    if kind == LIFT:
        records = (defaults("lift") | lift for lift in _records(cluster, LIFT))
        while batch := latest_lifts(islice(records, _LIFTS_AT_ONCE)):
            yield Lifts.of(batch)
    elif kind == SELECTION:
        yield _selections(cluster)
    elif kind == REJECTED:
        yield from (Rejections([row]) for row in _records(cluster, REJECTED))
    else:
        yield _final_decisions(cluster, key)


def copy_results(
    address: str, config: str | None, folder: Path, kinds: tuple[str, ...], key: str = ""
) -> None:
    """Of decisions, only this key's are copied."""
    cluster = Cluster(address, config)
    if (bookmark := last_bookmark(cluster)) is None:
        raise InputError(f"{address} holds no stream's results")
    lost = REJECTED in kinds and cluster.has_lost_messages(f"{cluster.name}.{REJECTED}")
    warnings = [
        "Retention has taken some rejected rows, so more were rejected than is shown"
    ] * lost
    write_stream_manifest(folder, bookmark, warnings=warnings)
    FolderSink(str(folder)).save_bookmark(bookmark | cluster_summary(read_statuses(cluster)))
    for kind in kinds:
        (folder / kind).mkdir()
        with (folder / new_file_name(kind)).open("wb") as stream:
            write_records(kind, stream, _outputs(cluster, kind, key))
