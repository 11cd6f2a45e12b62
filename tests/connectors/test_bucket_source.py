"""A stream's reader on a large bucket, and on objects that appear with old times."""

import pytest

from ftbi.connectors.files import listing_schedule, older_files
from ftbi.connectors.files import reader as folder_reader
from ftbi.schemas.times import DAY, to_micros
from tests.support import watching
from tests.support.logs import START, csv_text
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.streaming import in_order
from tests.support.watching import Watching

no_waiting = watching.no_waiting
ROWS = in_order(200)


@pytest.fixture
def memory():
    with MemoryBucket().mounted() as bucket:
        yield bucket


def upload(bucket, key, rows, modified):
    bucket.objects[key], bucket.modified[key] = csv_text(rows).encode(), modified


def fill(bucket, count):
    for n in range(count):
        upload(bucket, f"hour={n:05}/part-0.csv", ROWS[:1], 1000 + n)


@pytest.mark.parametrize("began", [[1200, 1201, 1250], [1100], [1080, 1200, 1255]])
def test_uploads_that_finish_during_a_stop_are_read(memory, monkeypatch, began):
    """S3 dates them by their start. Meanwhile a lifecycle rule deletes as many old objects."""
    monkeypatch.setattr(older_files, "MAX_CHECKSUMS", 100 if began[0] == 1200 else 25)
    fill(memory, 300)
    stream = Watching(memory.path, "now")
    for n, modified in enumerate(began):
        upload(memory, f"hour={n}x/part-0.csv", ROWS[10 * n : 10 * n + 10], modified + 0.5)
        del memory.objects[f"hour={n:05}/part-0.csv"]
    assert stream.new() == (10 * len(began), []) and not stream.warnings
    assert stream.restart().new() == (0, []) and not stream.warnings


def test_uploads_that_cannot_be_told_from_the_rest_are_reported(memory, monkeypatch):
    monkeypatch.setattr(older_files, "MAX_CHECKSUMS", 10)
    fill(memory, 300)
    stream = Watching(memory.path, "now")
    for name in "ab":
        upload(memory, f"{name}.csv", ROWS[:10], 1150.5)
    assert stream.new() == (0, []) and "2 files with old times" in stream.warnings[0]


def test_an_upload_that_began_long_before_the_start_is_read(memory):
    stream = Watching(memory.path, to_micros(START))
    stream.new()
    upload(memory, "a.csv", ROWS[:10], (to_micros(START) - DAY) / 1e6)
    assert stream.new() == (10, [])


def test_a_position_stays_small(memory):
    fill(memory, 9000)
    assert len(Watching(memory.path, "now").reader.position) < 20_000


def test_a_long_listing_is_made_less_often_and_does_not_count_as_idleness(memory, monkeypatch):
    fill(memory, 2500)
    stream = Watching(memory.path, "now")
    monkeypatch.setattr(folder_reader, "_BUCKET_POLL_SECONDS", 0.001)
    monkeypatch.setattr(listing_schedule, "SECONDS_PER_PAGE", 1000)
    memory.requests.clear()
    stream.new(polls=20)
    assert len(memory.requests) == 3 and stream.reader.idle_seconds() == 0
    monkeypatch.setattr(listing_schedule, "SECONDS_PER_PAGE", 0)
    stream.new(polls=1)
    assert stream.reader.idle_seconds() == pytest.approx(0.021)


def test_a_file_that_lands_behind_a_listing_is_not_late(memory, monkeypatch):
    """At every listing, one file lands in the page that has passed, and then one in the next."""

    def land(method, key):
        if method == "LIST" and next(pages) % 2 and (n := next(turns, None)) is not None:
            upload(memory, f"a/{n}.csv", ROWS[n : n + 20], 5000 + n)
            upload(memory, f"z/{n}.csv", ROWS[n + 20 : n + 40], 5001 + n)

    fill(memory, 1100)
    stream, pages, turns = Watching(memory.path, "now"), iter(range(99)), iter(range(0, 200, 40))
    monkeypatch.setattr(listing_schedule, "SECONDS_PER_PAGE", 0)
    monkeypatch.setattr(folder_reader, "_WAIT_FOR_WRITERS", 0)
    memory.before_request = land
    assert stream.new(polls=7) == (200, [])
    assert stream.reader.watermark > to_micros(ROWS[160]["timestamp"])
