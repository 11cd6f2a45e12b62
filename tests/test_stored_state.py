"""What a release has stored must open in every later one. Never rewrite tests/stored/v1.

For a new format, add a folder: `python tests/test_stored_state.py tests/stored/v2`.
"""

import base64
import json
import shutil
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pytest
from support import START, ftbi, read_csv, replay

from ftbi.formats.block import Block
from ftbi.formats.checking import check
from ftbi.formats.conventions import Conventions
from ftbi.formats.layout import find_layout
from ftbi.formats.options import ReadOptions
from ftbi.pipelines.stream import build
from ftbi.reports.folder import latest_lifts
from ftbi.schemas import InputError, Settings
from ftbi.schemas.times import DAY, END, to_micros
from ftbi.transforms.live.feed import Source
from ftbi.transforms.live.kafka_feed import KafkaFeed
from ftbi.transforms.live.sinking import Destination
from ftbi.transforms.publisher import plain_records
from ftbi.transforms.selecting import Clock, SelectFn

STORED = Path(__file__).parent / "stored"
RELEASES = sorted(STORED.iterdir())
SETTINGS = Settings(algorithms=("a1", "a2", "a3"), delay=timedelta(seconds=90), policy="auto")
ROWS = [
    {"publisher": "p", "timestamp": START + timedelta(seconds=10 * i), "auction_id": str(i)}
    | {f"revenue_a{k}": (i * i * k % 7 + 2 * (i // 40 % 3 == k - 1)) / 8 for k in (1, 2, 3)}
    for i in range(600)
]


class Cell(list):
    add = list.append


class Bag(Cell):
    def read(self):
        return list(self)


class Value(Cell):
    def read(self):
        return self[0] if self else None

    def write(self, value):
        self[:] = [value]


class Key:
    """One key's state and timer, as a runner would keep them."""

    def __init__(self, saved=None, settings=SETTINGS):
        kinds = {"soon": Bag, "later": Bag, "schedule": Value, "weights": Value, "baselines": Value}
        self.cells = {
            name: kind(map(base64.b64decode, saved["cells"][name] if saved else []))
            for name, kind in kinds.items()
        }
        self.timer, self.outputs = saved and saved["timer"], []
        self.fn = SelectFn(settings, Clock.WATERMARK)

    def set(self, time):
        self.timer = time.micros

    def give(self, rows):
        table, options = pa.Table.from_pylist(rows), ReadOptions()
        columns = {name: table[name].combine_chunks() for name in table.column_names}
        block = Block(
            "log",
            find_layout(tuple(columns), options),
            columns,
            [int(row["auction_id"]) for row in rows],
        )
        for name, chunk in check(block, options, Conventions(options)).auctions.chunks():
            self.outputs += self.fn.process(
                (name, chunk.to_bytes()), *list(self.cells.values())[:3], self
            )

    def advance(self, watermark):
        while self.timer is not None and self.timer <= watermark:
            self.timer = None
            self.outputs += self.fn.release("p", *self.cells.values(), self)

    def records(self, tag):
        return [
            record
            for output in self.outputs
            if output[0] == tag
            for record in plain_records(output)
        ]


def first_half():
    key = Key()
    key.give(ROWS[:350])
    key.advance(to_micros(ROWS[300]["timestamp"]))
    return key


def store(folder):
    key = first_half()
    cells = {
        name: [base64.b64encode(value).decode() for value in cell]
        for name, cell in key.cells.items()
    }
    folder.mkdir(exist_ok=True)
    (folder / "state.json").write_text(
        json.dumps({"cells": cells, "timer": key.timer}, indent=1) + "\n"
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_stored_state_goes_on_as_if_never_stopped(release):
    restored, unbroken = Key(json.loads((release / "state.json").read_text())), first_half()
    unbroken.outputs.clear()
    for key in (restored, unbroken):
        key.give(ROWS[350:])
        key.advance(END)
    assert restored.records("decisions") == unbroken.records("decisions") != []
    (ours,), (theirs,) = (latest_lifts(key.records("lift")) for key in (restored, unbroken))
    assert ours["auctions"] == 600
    # ANH's last bits depend on the processor.
    inexact = ("revenue_anh_micros", "difference_sizes", "difference_squares")
    assert ours == theirs | {name: pytest.approx(theirs[name], rel=1e-9) for name in inexact}


def test_state_goes_away_with_its_experiment():
    key = first_half()
    assert all(key.cells[name] for name in ("later", "schedule", "weights", "baselines"))
    key.advance(to_micros(START) + DAY)
    assert [name for name, cell in key.cells.items() if cell] == ["schedule"]
    key.advance(to_micros(START) + 9 * DAY)
    assert not any(key.cells.values()) and key.timer is None


def test_state_is_not_restored_under_other_settings():
    key = Key(json.loads((STORED / "v1/state.json").read_text()), replace(SETTINGS, reset="never"))
    with pytest.raises(InputError, match="same ones"):
        key.give(ROWS[350:])


def test_savepoints_find_the_stateful_step_where_they_left_it():
    pipeline = beam.Pipeline("FnApiRunner")
    build(pipeline, Source(address="in", reading=ReadOptions()), Destination("out"), 1, None)
    transforms = pipeline.to_runner_api().components.transforms
    payload = beam.portability.api.beam_runner_api_pb2.ParDoPayload.FromString(
        transforms["ref_AppliedPTransform_Select_6"].spec.payload
    )
    assert {*payload.state_specs, *payload.timer_family_specs} == {*Key().cells, "ts-release"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_kafka_position_opens(release):
    position = (release / "kafka-position.json").read_text()
    feed = KafkaFeed(Source(address="kafka://127.0.0.1:1/t", reading=ReadOptions()), position)
    assert json.loads(feed.position) == json.loads(position)
    feed.close()


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_stored_output_folder_opens(release, tmp_path):
    folder = shutil.copytree(release / "output", tmp_path / "old")
    assert ftbi("report", folder) == 0
    assert ftbi("explain", folder, "--publisher", "p", "--at", ROWS[400]["timestamp"]) == 0
    (old,), (stored,) = read_csv(folder / "lift.csv"), read_csv(release / "output/lift.csv")
    assert {name: old[name] for name in stored} == stored
    (new,) = read_csv(replay(tmp_path, ROWS, "--delay", "90s", "--policy", "auto") / "lift.csv")
    assert (new["revenue_auto"], new["revenue_ftbi"]) == (
        stored["revenue_auto"],
        stored["revenue_ftbi"],
    )


if __name__ == "__main__":
    store(Path(sys.argv[1]))
