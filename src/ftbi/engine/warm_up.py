"""Load the engine's kernels early. That holds the GIL, so later it would leave a core idle."""

import numpy as np

from ..schemas.chunks import DRAW, NAME, Columns
from ..schemas.running_sets import name_hash
from ..schemas.settings import Settings
from .kinds import log_kind
from .learning import engine_for
from .rows import Rows


def load_kernels(settings: Settings) -> None:
    """Learn one made-up auction, and discard the result."""
    engine, states, zero = engine_for(settings), {}, np.zeros(1, np.int64)
    values = np.ones((1, log_kind(settings).width(len(settings.algorithms))), np.int64)
    if settings.period:
        values[:, NAME] = name_hash(settings.algorithms[0])
    else:
        values[:, DRAW] = 0
    auction = Columns("", [""], zero, np.zeros(2, np.int64), b"", zero, zero, values)
    rows = Rows.of({name: chunk.rows for name, chunk in auction.chunks()}, settings)
    for _ in engine.learn(rows, states):
        pass
    engine.final_records(states)
