"""The input of the stateful DoFn: (publisher, bytes), where the bytes are one of these messages."""

import pickle

from ..schemas.chunks import Chunk
from .changelog import StateChanges
from .checkpoints import Marker
from .spill import SpilledChunk

Element = tuple[str, bytes]
Message = Chunk | SpilledChunk | StateChanges | Marker

NO_PUBLISHER = ""
"""The key of a Marker."""

# A chunk begins with a timestamp, and this is lower than any. A runner may store chunks; the other
# messages never leave the process that made them, so they can be pickled.
_PICKLED = (-(2**63)).to_bytes(8, "little", signed=True)


def encode(publisher: str, message: Message) -> Element:
    if isinstance(message, Chunk):
        return publisher, message.to_bytes()
    return publisher, _PICKLED + pickle.dumps(message)


def decode(data: bytes) -> Message:
    if data.startswith(_PICKLED):
        return pickle.loads(memoryview(data)[len(_PICKLED) :])
    return Chunk.from_bytes(data)
