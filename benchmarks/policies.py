"""The lift of FTBI, ANH and auto over FTL, on simulated auctions and on public data.

auto's rules were chosen on seed 1, with 1, 2, 4, 8, 40 and 200 regimes a day, no delay, and the
iPinYou domains after the 12 largest. Only the case of one regime recurs here, on other seeds.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow.csv

from ftbi.experiments import simulate_publisher
from ftbi.experiments.auctions import DAY, simulate_bids
from ftbi.learners import LEARNERS

AUCTIONS = 15_000
SECOND = 1_000_000
Experiment = tuple[np.ndarray, np.ndarray]
"""Timestamps and revenue."""


class Case(NamedTuple):
    name: str
    publishers: list[list[Experiment]]
    delay: int = 0


def _days(times: np.ndarray, revenue: np.ndarray) -> list[Experiment]:
    cuts = np.flatnonzero(np.diff(times // DAY)) + 1
    return list(zip(np.split(times, cuts), np.split(revenue, cuts), strict=True))


def _reserves(rng: np.random.Generator, reserves: np.ndarray, regime_length: int) -> Experiment:
    """One day under fixed reserves, with regimes of `regime_length` auctions on average."""
    first, second = simulate_bids(rng, np.cumsum(rng.random(AUCTIONS) < 1 / regime_length) % 2 == 1)
    floors = np.rint(reserves * 1e6).astype(np.int64)
    revenue = np.where(first[:, None] >= floors, np.maximum(second[:, None], floors), 0)
    return np.sort(rng.integers(0, DAY, AUCTIONS)), revenue


def simulated(publishers: int, seed: int) -> Iterator[Case]:
    rng = np.random.default_rng(seed)
    for days, regimes, delay in [
        *((1, regimes, 0) for regimes in (1, 3, 12, 25, 100)),
        *((8, regimes, 0) for regimes in (1, 3, 12)),
        *((1, regimes, delay) for regimes, delay in ((1, 60), (12, 60), (12, 600), (100, 600))),
    ]:
        name = f"{regimes} regime{'s' * (regimes > 1)} a day"
        name += f", {days} days" * (days > 1) + f", delay {delay} s" * (delay > 0)
        runs = [simulate_publisher(rng, AUCTIONS, days, regimes) for _ in range(publishers)]
        yield Case(name, [_days(*run) for run in runs], delay * SECOND)
    for algorithms, regime_length in ((3, 3000), (5, 600), (16, 1500)):
        reserves = np.linspace(0.2, 1.1, algorithms)
        runs = [[_reserves(rng, reserves, regime_length)] for _ in range(publishers)]
        yield Case(f"{algorithms} algorithms, random regimes of {regime_length:,} auctions", runs)


def _largest_publishers(path: Path, count: int) -> list[list[Experiment]]:
    """Each publisher is one experiment, as with `--reset never`."""
    table = pyarrow.csv.read_csv(path)
    keys = [name for name in ("timestamp", "auction_id") if name in table.column_names]
    table = table.sort_by([(name, "ascending") for name in keys])
    times = table["timestamp"].to_numpy().astype("datetime64[us]").astype(np.int64)
    amounts = np.column_stack([table[f"revenue_a{k}"].to_numpy() for k in (1, 2)])
    revenue = np.rint(amounts * 1e6).astype(np.int64)
    names = table["publisher"].to_numpy()
    _, publisher, sizes = np.unique(names, return_inverse=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:count]
    return [[(times[publisher == p], revenue[publisher == p])] for p in largest]


def public(data: Path) -> Iterator[Case]:
    yield Case("Beijing PM2.5", _largest_publishers(data / "beijing-pairs.csv", 1))
    yield Case("Household power", _largest_publishers(data / "household-pairs.csv.gz", 1))
    yield Case("iPinYou, 12 largest domains", _largest_publishers(data / "ipinyou-week.csv", 12))


def earnings(policy: str, experiment: Experiment, delay: int = 0) -> float:
    times, revenue = experiment
    learner, rounds = LEARNERS[policy], np.arange(len(times))
    choices = learner.step(learner.start(revenue.shape[1]), revenue, times).choices
    served = choices[np.searchsorted(times, times - delay, "right") if delay else rounds]
    return float((served * revenue if served.ndim == 2 else revenue[rounds, served]).sum())


def print_row(case: Case) -> tuple[float, np.ndarray]:
    """Returns auto's lead over FTBI, and each publisher's over the better of FTL and FTBI."""
    earned = {
        policy: np.array([sum(earnings(policy, e, case.delay) for e in p) for p in case.publishers])
        for policy in LEARNERS
    }
    lift = {policy: 100 * (earned[policy].sum() / earned["ftl"].sum() - 1) for policy in earned}
    leads = 100 * (earned["auto"] - np.maximum(earned["ftl"], earned["ftbi"])) / earned["ftl"]
    values = [lift["ftbi"], lift["anh"], lift["auto"], lift["auto"] - max(lift["ftbi"], 0)]
    print(f"| {case.name} |", *(f"{value:+.2f} |" for value in (*values, leads.min())))
    return lift["auto"] - lift["ftbi"], leads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--publishers", type=int, default=50, help="in each simulated case")
    parser.add_argument("--seed", type=int, default=2024)
    options = parser.parse_args()
    print("| lift over FTL, % | FTBI | ANH | auto | auto − the better | worst publisher |")
    print("| --- |" + " ---: |" * 5)
    cases = simulated(options.publishers, options.seed)
    gains, leads = zip(
        *(print_row(c._replace(name=f"Simulated: {c.name}")) for c in cases), strict=True
    )
    for case in public(options.data) if options.data else ():
        print_row(case)
    behind = np.concatenate(leads) < -0.15
    print(f"\nSimulated: auto is {np.mean(gains):+.2f} points on FTBI.")
    print(
        f"{behind.sum()} of {len(behind)} publishers are more than 0.15 points behind the better "
        f"of FTL and FTBI; by case: {[int((lead < -0.15).sum()) for lead in leads]}"
    )


if __name__ == "__main__":
    main()
