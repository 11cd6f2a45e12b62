"""A publisher's state as a replay stores it, for a later replay or a new stream to continue."""

from typing import NamedTuple

from ..engine.learning import Engine
from ..engine.state import PublisherState
from ..schemas.outputs import FinalState
from ..schemas.records import Learned
from ..schemas.segments import split_key
from .serialization import from_parts, join_parts, split_parts, to_parts


class LearnedState(NamedTuple):
    """A message to the stateful DoFn, which writes it to the publisher's empty cells."""

    saved: bytes

    def load(self) -> PublisherState:
        return from_parts(split_parts(self.saved))


def final_state(engine: Engine, key: str, state: PublisherState) -> FinalState:
    """The whole delay queue must have been read from its cells."""
    state = engine.with_names(state)
    queue = tuple(block._replace(number=-1) for block in state.delay_queue)
    saved = join_parts(to_parts(state._replace(delay_queue=queue, day_is_reported=True)))
    (publisher, segment), expires = split_key(key), engine.obsolete_at(state)
    return FinalState(
        Learned(publisher=publisher, expires_micros=expires, state=saved, segment=segment)
    )
