"""Speculative learning for a replay with many small publishers.

A call of the engine has a fixed cost that is several times a small publisher's own. So a group of
them is learned in one call, on the assumption that each has the state that the replay starts from.
This touches no cell. Each publisher's own call then checks the assumption against its cells, and
uses the result only if it holds.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ...engine.entries import ENTRY
from ...engine.learning import Engine
from ...engine.rows import Rows
from ...engine.state import EMPTY_STATE, PublisherState
from ...schemas.outputs import CarriedRows, Output, Rejections, Selections
from ...schemas.segments import key_of
from .batch_run import BatchRun
from .spill import ChunkList


class LearnedAhead(NamedTuple):
    """What one publisher's whole input gives, starting from the state `assumed`."""

    assumed: PublisherState
    outputs: list[Output | CarriedRows]
    state: PublisherState
    rows: int


def learn_ahead(group: ChunkList, engine: Engine, batch: BatchRun) -> dict[str, LearnedAhead]:
    chunks = dict(group.read())
    rows = Rows.of({name: chunk.read() for name, chunk in chunks.items()}, engine.settings)
    assumed = {
        name: learned.load() if (learned := chunk.read_learned()) else EMPTY_STATE
        for name, chunk in chunks.items()
    }
    states, outputs = assumed.copy(), defaultdict[str, list[Output | CarriedRows]](list)
    for output in [*batch.learn(engine, rows, states), *batch.finish(engine, states)]:
        for name, own in _by_publisher(output):
            outputs[name].append(own)
    ends = rows.row_offsets[:, ENTRY].searchsorted([0, *rows.data_ends]).tolist()
    return {
        name: LearnedAhead(assumed[name], outputs[name], states[name], ends[i + 1] - ends[i])
        for i, name in enumerate(rows.publishers)
    }


def _by_publisher(output: Output | CarriedRows) -> Iterator[tuple[str, Output | CarriedRows]]:
    if isinstance(output, Selections):
        yield from ((key_of(record), Selections([record])) for record in output.records)
    elif isinstance(output, Rejections):
        for record in output.records:
            yield key_of(record["row"]), Rejections([record])  # type: ignore
    else:
        yield output.key, output
