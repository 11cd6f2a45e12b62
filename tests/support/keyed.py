"""The stateful DoFn for one key, with the cells and the timer that a runner would give it."""

import base64
import inspect

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow

from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import record_blocks
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.runtime.batching import Batcher
from ftbi.runtime.cells import DELAY_RING_SIZE
from ftbi.runtime.changelog import StateChanges
from ftbi.runtime.elements import encode
from ftbi.runtime.schedule import END_OF_INPUT
from ftbi.runtime.triggers import WatermarkTrigger
from ftbi.schemas.times import BEFORE_ALL
from ftbi.transforms.select_fn import SelectFn

FLIGHT = [f"flight_{n}" for n in range(DELAY_RING_SIZE)]


class Bag(list):
    written = 0

    def add(self, value):
        self.written += len(value)
        self.append(value)

    def read(self):
        return self[::-1]  # A bag has no order.


class Value(Bag):
    def read(self):
        return self[0] if self else None

    def write(self, value):
        self.clear()
        self.add(value)


KINDS = dict.fromkeys(("soon", "later", *FLIGHT), Bag)
KINDS |= dict.fromkeys(("schedule", "weights", "baselines", "policy"), Value)


def chunks_of(rows, settings, first=1):
    options, batcher = ReadOptions.of(settings), Batcher()
    for block in record_blocks("log", rows, first, options):
        checked = check_block(block, options, LocaleDetector(options))
        assert not checked.rejected
        for auctions in checked.by_currency():
            yield from batcher.add(auctions)
    yield from batcher.drain()


def records_of(outputs, kind):
    return [record for output in outputs if output.kind == kind for record in output.records]


class Key:
    def __init__(self, settings, trigger=None, saved=None, name="p"):
        stored = saved["cells"] if saved else {}
        self.cells = {
            n: kind(map(base64.b64decode, stored.get(n, []))) for n, kind in KINDS.items()
        }
        self.settings, self.trigger, self.name = settings, trigger or WatermarkTrigger(), name
        self.fn = SelectFn(settings, self.trigger)
        self.fn.setup()
        self.timer, self.outputs, self.given = saved and saved["timer"], [], 0

    def saved(self):
        cells = {n: [base64.b64encode(v).decode() for v in cell] for n, cell in self.cells.items()}
        return {"cells": cells, "timer": self.timer}

    def snapshot(self):
        return StateChanges(self.name, added={n: [*c] for n, c in self.cells.items() if c})

    def set(self, time):
        """As the DoFn's timer."""
        self.timer = END_OF_INPUT if time == GlobalWindow().max_timestamp() else time.micros

    def _call(self, method, argument):
        cells = {
            name: self.cells[parameter.default.state_spec.name]
            for name, parameter in inspect.signature(method).parameters.items()
            if isinstance(parameter.default, beam.DoFn.StateParam)
        }
        self.outputs += method(argument, **cells, timer=self)

    def receive(self, message):
        self._call(self.fn.process, encode(self.name, message))

    def give(self, rows, watermark=BEFORE_ALL):
        ((_, chunk),) = chunks_of(rows, self.settings, self.given + 1)
        self.given += len(rows)
        self.receive(chunk._replace(watermark=watermark))

    def advance(self, watermark):
        while self.timer is not None and self.timer <= watermark:
            self.timer = None
            self._call(self.fn.release, self.name)

    def records(self, kind):
        return records_of(self.outputs, kind)


def as_split(rows):
    """The log that a split of 60 to 40 would have left."""
    drawn = [("a1", 0.6) if i * i % 11 % 5 < 3 else ("a2", 0.4) for i in range(len(rows))]
    return [
        {name: row[name] for name in ("publisher", "timestamp", "auction_id")}
        | {"algorithm": algorithm, "share": share, "revenue": row[f"revenue_{algorithm}"]}
        for row, (algorithm, share) in zip(rows, drawn, strict=True)
    ]
