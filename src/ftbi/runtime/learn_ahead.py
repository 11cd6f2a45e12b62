"""Speculative learning for a replay with many small publishers.

A call of the engine has a fixed cost that is several times a small publisher's own. So a group of
them is learned in one call, on the assumption that none has any state yet. This touches no cell.
Each publisher's own call then checks the assumption, and uses the result only if it holds.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ..engine.entries import ENTRY
from ..engine.learning import Engine, PublisherStates
from ..engine.rows import Rows
from ..engine.state import EMPTY_STATE, PublisherState
from ..schemas.outputs import Encoded, Output, Rejections, Selections
from .spill import ChunkList


class LearnedAhead(NamedTuple):
    """What one publisher's whole input gives, starting from no state."""

    outputs: list[Output]
    state: PublisherState
    rows: int


def learn_ahead(group: ChunkList, engine: Engine) -> dict[str, LearnedAhead]:
    rows = Rows.of({name: chunk.read() for name, chunk in group.read()}, engine.settings)
    states: PublisherStates = {}
    outputs = defaultdict[str, list[Output]](list)
    for output in [*engine.learn(rows, states), *engine.final_records(states)]:
        for name, own in _by_publisher(output):
            outputs[name].append(own)
    ends = rows.row_offsets[:, ENTRY].searchsorted([0, *rows.data_ends]).tolist()
    return {
        name: LearnedAhead(outputs[name], states.get(name, EMPTY_STATE), ends[i + 1] - ends[i])
        for i, name in enumerate(rows.publishers)
    }


def _by_publisher(output: Output) -> Iterator[tuple[str, Output]]:
    if isinstance(output, Encoded):
        yield output.publisher, output
    elif isinstance(output, Selections):
        yield from ((record["publisher"], Selections([record])) for record in output.records)
    else:
        for record in output.records:
            yield record["row"]["publisher"], Rejections([record])  # type: ignore
