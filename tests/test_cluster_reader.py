"""A reader on a cluster holds rows until its watermark steps, and must lose none by it."""

from datetime import timedelta

from support import START, write_csv

from ftbi import Settings
from ftbi.connectors import folder_feed, readers
from ftbi.connectors.feed import Source
from ftbi.engine.rows import Rows
from ftbi.formats.options import ReadOptions


def arrive(folder, number):
    rows = [
        {"publisher": "p", "timestamp": START + timedelta(milliseconds=20 * number + i)}
        | {"revenue_a1": 1, "revenue_a2": "bad" if i == 19 else 2}
        for i in range(20)
    ]
    write_csv(folder / ".part", rows).rename(folder / f"{number}.csv")


def counts(reader):
    """Rows read, sent and rejected in a few turns."""
    turns = [reader.turn() for _ in range(3)]
    sent = b"".join(chunk.rows for turn in turns for _, chunk in turn.chunks)
    read = sum(turn.batch.read for turn in turns)
    rejected = sum(len(turn.batch.rejected) for turn in turns)
    assert turns[-1].position == reader.position
    return read, len(Rows.of({"p": sent}, Settings()).timestamps), rejected


def test_held_rows_come_later_or_are_read_again_after_a_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_feed, "_LOOK_EVERY", 0)
    monkeypatch.setattr(readers, "_LONGEST_HOLD", 0)
    source = Source(address=str(tmp_path), reading=ReadOptions.of(Settings()), lateness=10**6)
    arrive(tmp_path, 0)
    reader = readers.ClusterReader(source, "{}", 0, 1)
    assert counts(reader) == (20, 19, 1)
    monkeypatch.setattr(readers, "_LONGEST_HOLD", 1e6)
    position = reader.position
    for number in (1, 2):
        arrive(tmp_path, number)
        assert counts(reader) == (0, 0, 0) and reader.position == position
    monkeypatch.setattr(readers, "_LONGEST_HOLD", 0)
    assert counts(readers.ClusterReader(source, position, 0, 1)) == (40, 38, 2)
    assert counts(reader) == (40, 38, 2)
    assert counts(readers.ClusterReader(source, reader.position, 0, 1)) == (0, 0, 0)
