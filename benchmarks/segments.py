"""Segments: the closed loop, false verdicts under peeking, and the time of a replay.

Name the parts to run, as in `python benchmarks/segments.py loop speed`. The default is all.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from support.measure import FTBI, cost_of

from ftbi import Settings
from ftbi.experiments.auctions import simulate_log
from ftbi.experiments.logs import publisher_sizes
from ftbi.experiments.segment_markets import Site, run_closed_loop
from ftbi.experiments.split_markets import simulate_split_log
from ftbi.schemas.times import MINUTE

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.simulations.segments import false_verdicts

_SEED, _RUNS = 2600, 20
_CHANGING = partial(Site, price_spread=0, competition=(0.4, 0.02))
_MARKETS = {
    "different prices": Site(100_000),
    "different prices, less traffic": Site(10_000),
    "the same prices": Site(3000, price_spread=0),
    "the same prices, and one daily pattern": _CHANGING(10_000, changes_per_day=2),
    "the same prices, changing at random every three days": _CHANGING(
        10_000, changes_per_day=0.3, periodic=False
    ),
    "the same prices, and a daily pattern for each": _CHANGING(
        30_000, changes_per_day=2, changes_together=False
    ),
}


def _run(site: Site, policy: str, seed: int) -> list[float]:
    """What each way earned, and what a perfect chooser gains, over the incumbent's revenue."""
    auctions = site.simulate(np.random.default_rng(seed), 28)
    possible = auctions.expected.max(axis=1).sum() / auctions.expected[:, 0].sum() - 1
    loop = partial(
        run_closed_loop, auctions=auctions, settings=Settings(policy=policy), fetch=30 * MINUTE
    )
    ways = ("site", "apart", "segments")
    return [*(possible * loop(np.random.default_rng([seed, 1]), how=how) for how in ways), possible]


def loop() -> None:
    print("| market | a day | policy | possible | one choice | apart | segments | median site |")
    cases = [(name, "forecast") for name in _MARKETS] + [(n, "ftbi") for n in [*_MARKETS][:3:2]]
    with ProcessPoolExecutor(2) as pool:
        for name, policy in cases:
            site = _MARKETS[name]
            runs = np.array([*pool.map(partial(_run, site, policy), range(_SEED, _SEED + _RUNS))])
            *earned, possible = runs.mean(axis=0)
            figures = (
                possible,
                *(gain / possible for gain in earned),
                np.median(runs[:, 2] / runs[:, 3]),
            )
            shown = " | ".join(f"{figure:.0%}" for figure in figures)
            print(f"| {name} | {site.auctions_per_day:,} | {policy} | {shown} |", flush=True)


def verdicts() -> None:
    for kind in ("pairs", "split", "totals"):
        print(
            kind,
            false_verdicts(np.random.default_rng(_SEED), kind, 300, 20, 100_000, 28),
            flush=True,
        )


def _write_logs(folder: str, split: bool) -> None:
    """The same rows, as 20,000 publishers and as 1,000 with 20 segments each."""
    sizes = publisher_sizes(20_000, 4_000_000, False)
    log = (simulate_split_log if split else simulate_log)(_SEED, sizes, 2)
    pyarrow.parquet.write_table(log, f"{folder}/plain.parquet")
    numbers = (
        log["publisher"].cast(pa.string()).combine_chunks().dictionary_encode().indices.to_numpy()
    )
    publishers = pa.array([f"simulated-{n}" for n in range(1000)]).take(numbers // 20)
    countries = pa.array([f"C{n:02}" for n in range(20)]).take(numbers % 20)
    log = log.set_column(0, "publisher", publishers).append_column("country", countries)
    pyarrow.parquet.write_table(log, f"{folder}/segments.parquet")


def speed() -> None:
    for options in ((), ("--algorithms=a1,a2", "--policy=forecast")):
        with tempfile.TemporaryDirectory() as folder:
            _write_logs(folder, bool(options))
            replay = *FTBI, "replay", *options, "--out", f"{folder}/out"
            logs = [f"{folder}/plain.parquet"], [f"{folder}/segments.parquet", "--segment=country"]
            runs = [[cost_of(*replay, *log).seconds for log in logs] for _ in range(6)][1:]
            plain, ours = map(median, zip(*runs, strict=True))
            kind = "a split under forecast" if options else "revenue pairs"
            print(
                f"{kind}: {ours:.1f} s against {plain:.1f} s, {ours / plain:.2f} times", flush=True
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (loop, verdicts, speed)}
    for name in sys.argv[1:] or parts:
        parts[name]()
