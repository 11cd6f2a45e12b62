"""A folder's reader without Beam, which does not wait between polls."""

import json

import pytest

from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.files.reader import FolderReader
from ftbi.connectors.source import Source
from ftbi.formats.options import ReadOptions
from ftbi.monitoring.health import HEALTH
from ftbi.schemas.settings import Settings
from ftbi.schemas.times import SECOND


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0)
    monkeypatch.setattr(folder_reader, "_BUCKET_POLL_SECONDS", 0)
    HEALTH.reset()
    yield
    HEALTH.reset()


class Watching:
    def __init__(self, address, start="earliest", lateness=5 * SECOND, **more):
        more.setdefault("reading", ReadOptions(algorithms=("a1", "a2")))
        settings = Settings(algorithms=more["reading"].algorithms, split=more["reading"].prebid)
        self.source = Source(address=str(address), settings=settings, lateness=lateness, **more)
        self.restart(FolderReader.first_position(self.source, start))

    def position(self):
        return json.loads(self.reader.position)

    def restart(self, position=None):
        position = self.position() if position is None else position
        self.reader = FolderReader(self.source, json.dumps(position))
        return self

    def new(self, polls=3):
        """The number of rows that are used, and the reasons of those that are rejected."""
        batches = [self.reader.poll() for _ in range(polls)]
        reasons = [row["reason"] for batch in batches for row in batch.rejected]
        return sum(batch.read for batch in batches) - len(reasons), reasons

    @property
    def warnings(self):
        return self.reader.summary()["warnings"]
