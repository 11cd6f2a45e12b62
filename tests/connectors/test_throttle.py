"""Which selections a stream writes to a bucket at once."""

import json
from datetime import timedelta
from types import SimpleNamespace

import pytest

from ftbi.connectors.results.sinks import throttle
from ftbi.runtime.checkpoints import StatusMarker
from ftbi.schemas.outputs import Selections
from ftbi.schemas.status import ReaderStatus
from ftbi.transforms.stream_sink import Destination, WriteAndCheckpointFn
from tests.support.logs import START
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.simulations.closed_loop import selection

DAY = timedelta(days=1)


def at(publisher, rounds, algorithm="a1", days=0, valid_for=90 * DAY):
    now = START + days * DAY + timedelta(seconds=rounds)
    changes = {"timestamp": now, "valid_until": now + valid_for, "rounds": rounds}
    return selection(algorithm, publisher) | changes


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(throttle, "time", clock := SimpleNamespace(now=0))
    clock.monotonic = lambda: clock.now
    return clock


def test_only_routine_changes_wait_and_none_is_lost(clock):
    held, names = throttle.SelectionThrottle(), [f"p{n}" for n in range(1000)]
    assert len(held.due([at(name, 1) for name in names], True)) == 1000
    clock.now = 299
    assert not held.due([at(name, 2) for name in names], True)
    urgent = [at("p0", 3, "a2"), at("p1", 3, days=90), at("p2", 3) | {"algorithms": ["a1", "a3"]}]
    assert held.due(urgent, True) == urgent
    clock.now = 300
    assert held.due([], True) == [at(name, 2) for name in names[3:]]


def test_a_stop_writes_what_was_held(clock):
    def bundle(*elements):
        fn.start_bundle()
        for element in elements:
            fn.process(element)
        fn.finish_bundle()
        return json.loads(bucket.objects["live/selection/p.json"])["rounds"]

    with MemoryBucket().mounted() as bucket:
        bucket.objects["live/owner"], shown = b"me", []
        (
            fn := WriteAndCheckpointFn(Destination(f"{bucket.path}/live", "me"), {}, shown.extend)
        ).setup()
        assert [bundle(Selections([at("p", rounds)])) for rounds in (1, 2)] == [1, 1]
        assert len(shown) == 2
        assert bundle(StatusMarker(ReaderStatus(time=1, version="0", stopped=True))) == 2
