"""The input of the stateful DoFn: (publisher, bytes), where the bytes are one of these messages."""

import pickle

from ..schemas.chunks import Chunk
from .changelog import StateChanges
from .checkpoints import Marker
from .learned import LearnedState
from .replay.spill import SpilledChunk

Element = tuple[str, bytes]
Message = Chunk | LearnedState | SpilledChunk | StateChanges | Marker

NO_PUBLISHER = ""
"""The key of a Marker."""

# A chunk begins with a timestamp, and these are lower than any. A runner may store the first two
# kinds of message. The others never leave the process that made them, so they can be pickled.
_PICKLED, _LEARNED = ((n - 2**63).to_bytes(8, "little", signed=True) for n in range(2))


def encode(publisher: str, message: Message) -> Element:
    if isinstance(message, Chunk):
        return publisher, message.to_bytes()
    if isinstance(message, LearnedState):
        return publisher, _LEARNED + message.saved
    return publisher, _PICKLED + pickle.dumps(message)


def decode(data: bytes) -> Message:
    if data.startswith(_PICKLED):
        return pickle.loads(memoryview(data)[len(_PICKLED) :])
    if data.startswith(_LEARNED):
        return LearnedState(data[len(_LEARNED) :])
    return Chunk.from_bytes(data)
