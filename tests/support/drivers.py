"""`ftbi floors`, `stream` and `serve` in this process, with shares that the caller dictates."""

import json
from pathlib import Path

from ftbi.connectors import storage
from ftbi.connectors.floors_history import file_name
from ftbi.connectors.results.selections import SelectionReader
from ftbi.prebid import allocation
from ftbi.prebid.export import export_floors
from ftbi.prebid.folder import FloorsFolder
from ftbi.prebid.service import FloorsService
from ftbi.prebid.updater import FloorsUpdater
from ftbi.schemas.segments import key_of
from ftbi.schemas.settings import Settings
from tests.support.simulations.closed_loop import selection


def dictate_shares(monkeypatch):
    def dictated(selections, settings, *others):
        return {None: [selections[0]["shares"][settings.algorithms.index(n)] for n in others[-1]]}

    monkeypatch.setattr(allocation, "shares_by_segment", dictated)


class Driver:
    """Needs `dictate_shares`. Its history is `out`/history, and `out` suits `--published`."""

    def __init__(
        self, models, out, algorithms=("a1", "a2"), pin=None, holdout=0, keep=None, segment=()
    ):
        self.models, self.out, self.pin = str(models), str(out), pin and str(pin)
        self.settings, self.holdout, self.keep = (
            Settings(algorithms=algorithms, segment=segment),
            holdout,
            keep,
        )
        self.start()

    def start(self):
        pass

    def allocator(self, history=None):
        options = self.models, self.pin, None, self.settings, self.holdout
        return allocation.TrafficAllocator(*options, history)

    def publish(self, shares):
        """`shares` maps a publisher to the incumbent's share, or to all the shares."""
        full = {p: s if isinstance(s, tuple) else (s, 1 - s) for p, s in shares.items()}
        self.apply({p: selection("a1", p) | {"shares": s} for p, s in full.items()})

    def content(self, publisher="news.example"):
        return storage.read(f"{self.out}/{file_name(publisher)}")

    def file(self, publisher="news.example"):
        return json.loads(self.content(publisher))


class Floors(Driver):
    def apply(self, selections):
        export_floors(self.allocator(), FloorsFolder(self.out, self.keep), selections, [])


class Stream(Driver):
    def start(self):
        folder = FloorsFolder(self.out, self.keep)
        self.updater = FloorsUpdater(self.allocator(folder.history), folder)
        self.problems = self.updater.problems

    def apply(self, selections):
        """One round of the background tasks."""
        self.updater._publisher.refresh()
        self.updater._enqueue(selections.values())
        self.updater._sync()
        self.updater._publisher.maintain()


class Results(SelectionReader):
    def __init__(self, settings, *selections):
        super().__init__()
        self.settings, self.selections = settings, {key_of(s): s for s in selections}

    def refresh(self):
        pass


class Serve(Driver):
    def start(self):
        self.reader = getattr(self, "reader", None) or Results(self.settings)
        self.reader.settings = self.settings
        options = self.models, self.pin, None, f"{self.out}/history", self.holdout, self.keep
        self.service = FloorsService(self.reader, *options)
        self.problems = self.service.publisher.problems

    def apply(self, selections):
        """One round of the background tasks."""
        self.reader.selections |= selections
        self.service.publisher.refresh()
        self.service.publish()
        self.service.publisher.maintain()

    def content(self, publisher="news.example"):
        return self.service.publisher.lookup(publisher).content


DRIVERS = Floors, Stream, Serve


def disk_use(folder):
    """Returns the bytes of the blocks that a folder takes, and its files and folders."""
    paths = [Path(folder), *Path(folder).rglob("*")]
    return sum(512 * path.stat().st_blocks for path in paths), len(paths)
