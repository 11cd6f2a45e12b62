"""One publisher's cells and timer as a runner would keep them, with no Beam."""

import base64

from ftbi.engine.clocks import RunnerClock, Woken
from ftbi.engine.gathering import Gatherer
from ftbi.engine.learning import engine_for
from ftbi.engine.publisher import Publisher
from ftbi.engine.state_cells import FLIGHT_CELLS, MemoryCells, MemoryKeeper, WaitingCells
from ftbi.formats.checking import check
from ftbi.formats.conventions import Conventions
from ftbi.formats.options import ReadOptions
from ftbi.formats.tables import record_blocks
from ftbi.schemas.times import BEFORE_ALL

FLIGHT = [f"flight_{n}" for n in range(FLIGHT_CELLS)]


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
    options, gatherer = ReadOptions.of(settings), Gatherer()
    for block in record_blocks("log", rows, first, options):
        checked = check(block, options, Conventions(options))
        assert not checked.rejected
        for auctions in checked.by_currency():
            yield from gatherer.add(auctions)
    yield from gatherer.drain()


def records_of(outputs, kind):
    return [record for output in outputs if output.kind == kind for record in output.records]


class Key:
    def __init__(self, settings, clock=None, saved=None, name="p"):
        stored = saved["cells"] if saved else {}
        self.cells = {
            n: kind(map(base64.b64decode, stored.get(n, []))) for n, kind in KINDS.items()
        }
        self.settings, self.clock, self.name = settings, clock or RunnerClock(), name
        self.timer, self.outputs, self.given = saved and saved["timer"], [], 0

    def saved(self):
        cells = {n: [base64.b64encode(v).decode() for v in cell] for n, cell in self.cells.items()}
        return {"cells": cells, "timer": self.timer}

    def _set(self, micros):
        self.timer = micros

    def _publisher(self):
        cells = WaitingCells(*map(self.cells.get, WaitingCells._fields))
        return Publisher(self.name, engine_for(self.settings), cells)

    def receive(self, chunk):
        self.outputs += self.clock.receive(self._publisher(), chunk, self._set)

    def give(self, rows, watermark=BEFORE_ALL):
        ((_, chunk),) = chunks_of(rows, self.settings, self.given + 1)
        self.given += len(rows)
        self.receive(chunk._replace(watermark=watermark))

    def woken(self):
        flight = [self.cells[name] for name in FLIGHT]
        cells = MemoryCells(*map(self.cells.get, MemoryCells._fields[:-1]), flight)
        self.timer = None
        return Woken(self._publisher(), MemoryKeeper(cells, self.settings), self._set)

    def advance(self, watermark):
        while self.timer is not None and self.timer <= watermark:
            self.outputs += self.clock.wake([self.woken()])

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
