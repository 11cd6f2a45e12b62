"""The paper's running times: two segments of growing length."""

import time

import numpy as np

from ...learners import LEARNERS, anh
from .earnings import NAMES
from .synthetic import draw, swapping

LENGTHS = (10, 100, 1000, 10_000, 100_000)
ROUNDS = 2 * np.array(LENGTHS)


def running_times(repeats: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each policy's seconds by length and repeat, including the fixed cost of a call."""
    seconds = {policy: np.empty((len(LENGTHS), repeats)) for policy in NAMES}
    # ANH runs in its faster form, so that FTBI's advantage is not overstated.
    advance = {policy: LEARNERS[policy].advance for policy in NAMES}
    advance["anh"] = anh.advance_skipping_ties
    for point, repeat in np.ndindex(len(LENGTHS), repeats):
        revenue, _ = draw(rng, swapping(0.2, 2, LENGTHS[point], centre=0.6))
        timestamps = np.arange(len(revenue))
        for policy in NAMES:
            state = LEARNERS[policy].start(2)
            advance[policy](state, revenue[:1], timestamps[:1])  # Compiles, and warms the cache.
            started = time.perf_counter()
            advance[policy](state, revenue, timestamps)
            seconds[policy][point, repeat] = time.perf_counter() - started
    return seconds
