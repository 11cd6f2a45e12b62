"""The cost of a round in each kernel, and in a plain compiled loop over ANH's formula."""

import math
import time
from collections.abc import Callable

import numba
import numpy as np

from ftbi.experiments import simulate_publisher
from ftbi.learners import ANH, AUTO, FTBI, FTL, anh, auto

ROUNDS = 50_000


@numba.njit
def plain_anh(revenue: np.ndarray) -> float:
    """Live copies packed in arrays, and libm's exp."""
    n, algorithms = revenue.shape
    births = np.zeros(256, np.int64)
    r, c = np.zeros((256, algorithms)), np.zeros((256, algorithms))
    p = np.zeros(algorithms)
    live, spread, total = 0, 0, 0.0
    for t in range(1, n + 1):
        births[live], r[live], c[live] = t, 0.0, 0.0
        live += 1
        for j in range(live - 1, -1, -1):
            if t > births[j] + 4 * (births[j] & -births[j]) + 1:
                live -= 1
                births[j], r[j], c[j] = births[live], r[live], c[live]
        p[:] = 0
        for j in range(live):
            for k in range(algorithms):
                above = math.exp(max(r[j, k] + 1, 0) ** 2 / (3 * (c[j, k] + 1)))
                below = math.exp(max(r[j, k] - 1, 0) ** 2 / (3 * (c[j, k] + 1)))
                p[k] += (above - below) / 2 / births[j] ** 2
        row, expected, weight = revenue[t - 1], 0.0, p.sum()
        for k in range(algorithms):
            expected += p[k] / weight * row[k]
        total += expected
        spread = max(spread, row.max() - row.min())
        for k in range(algorithms):
            gain = (row[k] - expected) / spread if spread else 0.0
            for j in range(live):
                r[j, k] += gain
                c[j, k] += abs(gain)
    return total


def nanoseconds_per_round(run: Callable[[], object]) -> float:
    best = math.inf
    for _ in range(30):
        began = time.process_time()
        run()
        best = min(best, time.process_time() - began)
    return best / ROUNDS * 1e9


def main() -> None:
    times, revenue = simulate_publisher(np.random.default_rng(0), ROUNDS, days=1, regimes=4)
    mixtures = ANH.step(ANH.start(2), revenue).choices[:-1]
    assert math.isclose((mixtures * revenue).sum(), plain_anh(revenue), rel_tol=1e-9)
    ftbi, ftl = (learner.step(learner.start(2), revenue) for learner in (FTBI, FTL))
    runs = {
        "FTL": lambda: FTL.advance(FTL.start(2), revenue, times),
        "FTBI": lambda: FTBI.advance(FTBI.start(2), revenue, times),
        "auto": lambda: AUTO.advance(AUTO.start(2), revenue, times),
        "auto, its own part": lambda: auto.follow(auto.start_own(2), revenue, ftbi, ftl),
        "ANH": lambda: anh.advance_skipping_ties(ANH.start(2), revenue, times),
        "ANH, every round": lambda: ANH.advance(ANH.start(2), revenue, times),
        "ANH, plain loop": lambda: plain_anh(revenue),
    }
    cost = {name: nanoseconds_per_round(run) for name, run in runs.items()}
    print(f"{ROUNDS:,} simulated auctions, {np.mean(np.ptp(revenue, axis=1) > 0):.0%} contested")
    for name, nanoseconds in cost.items():
        print(f"{name:18} {nanoseconds:8.1f} ns a round")
    print(f"FTBI / FTL: {cost['FTBI'] / cost['FTL']:.1f}")
    print(f"plain loop / ANH: {cost['ANH, plain loop'] / cost['ANH']:.1f}")


if __name__ == "__main__":
    main()
