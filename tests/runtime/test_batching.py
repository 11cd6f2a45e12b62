"""Rows batched into chunks, beside the same rows block by block."""

import random
from collections import defaultdict

import numpy as np
import pytest

from ftbi import Settings
from ftbi.engine.rows import Rows
from ftbi.runtime import batching
from ftbi.schemas.chunks import Columns


def block(rng):
    names, size = rng.sample("abcdefgh", rng.randint(1, 8)), rng.randint(1, 40)
    groups = np.array([rng.randrange(-1, len(names)) for _ in range(size)])
    times = np.array([rng.randrange(10**12) for _ in range(size)])
    ends, values = np.arange(size + 1), np.ones((size, 2), np.int64)
    return Columns("log", names, groups, ends, b"x" * size, times, np.arange(size), values)


@pytest.mark.parametrize(("large", "most"), [(1 << 20, 1 << 30), (300, 1 << 30), (300, 5000)])
def test_every_row_comes_once_in_order_and_within_its_chunks_times(large, most, monkeypatch):
    monkeypatch.setattr(batching, "_LARGE_CHUNK", large)
    monkeypatch.setattr(batching, "_MAX_BUFFERED", most)
    rng, batcher = random.Random(0), batching.Batcher()
    blocks = [block(rng) for _ in range(100)]
    early = [pair for some in blocks for pair in batcher.add(some)]
    chunks, expected, found = [*early, *batcher.drain()], defaultdict(bytes), defaultdict(bytes)
    for name, chunk in (pair for some in blocks for pair in some.chunks()):
        expected[name] += chunk.rows
    for name, chunk in chunks:
        found[name] += chunk.rows
        times = Rows.of({name: chunk.rows}, Settings()).timestamps
        assert (chunk.earliest, chunk.latest) == (times.min(), times.max())
        assert len(chunk.rows) < large + 600
    assert found == expected and not [*batcher.drain()]
    joined, coalesced = defaultdict(bytes), [*batching.coalesce(chunks)]
    for name, chunk in coalesced:
        joined[name] += chunk.rows
        times = Rows.of({name: chunk.rows}, Settings()).timestamps
        assert (chunk.earliest, chunk.latest) == (times.min(), times.max())
        assert len(chunk.rows) < large + 600
    assert joined == expected and (len(coalesced) < len(chunks) or not early)
    assert bool(early) == (most == 5000) and (len(chunks) == 8) == (large > 300)
