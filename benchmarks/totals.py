"""Totals: false verdicts under peeking, power, the closed loop, and the memory for a year.

Name the parts to run, as in `python benchmarks/totals.py power loop`. The default is all.
"""

import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.parquet
from support.measure import FTBI, cost_of

from ftbi.experiments.ad_server import AdServerMarket, closed_loop

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.simulations.totals import FIVE_FLOORS, verdicts_ever

_SEED = 2500
_PERIODS = {"14 days of hours": (14, 1), "56 days": (56, 24)}


def false_verdicts() -> None:
    print("| totals | requests a day | a2's share | A/B table | earned | FTBI |")
    print("| --- | ---: | --- | ---: | ---: | ---: |")
    cases = product(_PERIODS.items(), (1000, 100_000), (0.5, 0.1, "moving"))
    for n, ((name, periods), requests, shares) in enumerate(cases):
        runs = 500 if requests == 1000 else 200
        rates = verdicts_ever(runs, requests, *periods, shares, seed=_SEED + n).sum(axis=0)
        figures = " | ".join(f"{rate:.1%}" for rate in rates)
        print(f"| {name} | {requests:,} | {shares} | {figures} |", flush=True)


def power() -> None:
    for name, periods in {"14 days of hours": (14, 1), "28 days": (28, 24)}.items():
        found = verdicts_ever(300, 100_000, *periods, lift=0.02, seed=_SEED)[0, 0]
        print(
            f"A lift of 2% at 100,000 requests a day was found in {name}: {found:.1%}", flush=True
        )


def loop() -> None:
    markets = {
        "always thin": {"thin_hours": 24},
        "thin for 10 hours a day": {"thin_hours": 10},
        "changes about once a week": {"changes_per_day": 1 / 7},
    }
    print("| market | forecast | FTBI |\n| --- | ---: | ---: |")
    for name, options in markets.items():
        market, parts = AdServerMarket(100_000, FIVE_FLOORS, **options), []
        for policy in ("forecast", "ftbi"):
            gains = [closed_loop(market, _SEED + n, 28, 6, policy) for n in range(10)]
            parts.append(np.divide(*np.sum(gains, axis=0)))
        print(f"| {name} | {parts[0]:.0%} | {parts[1]:.0%} |", flush=True)


def memory() -> None:
    rng, market = np.random.default_rng(_SEED), AdServerMarket(2400, FIVE_FLOORS, thin_hours=10)
    some = [market.totals(rng, market.hours(rng, 365), np.full(5, 0.2)) for _ in range(10)]
    with tempfile.TemporaryDirectory() as folder:
        log = f"{folder}/totals.parquet"
        with pyarrow.parquet.ParquetWriter(log, some[0].table().schema) as writer:
            for n in range(1000):
                writer.write_table(some[n % 10].table(f"simulated-{n}"))
        for policy in ("ftbi", "forecast"):
            options = "--algorithms", "a1,a2,a3,a4,a5", "--policy", policy, "--delay", "7h"
            cost = cost_of(*FTBI, "replay", log, *options, "--out", f"{folder}/{policy}")
            print(
                f"A year, {policy}: {cost.gibibytes:.2f} GiB, {cost.seconds:.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (false_verdicts, power, loop, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
