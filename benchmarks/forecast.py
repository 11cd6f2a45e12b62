"""What `--policy forecast` earns on a live split and on revenue pairs, and what it costs in time.

Its constants were chosen on seeds below 1,000. `split` needs `ftbi[peers]`.
"""

import argparse
import csv
import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import cache, partial
from io import StringIO
from pathlib import Path

import numpy as np
import pyarrow.parquet
from replay import SHAPES, simulate
from support.measure import FTBI, cost_of
from support.split_rivals import RIVALS, Rival

from ftbi import Settings, cli
from ftbi.experiments.auctions import FIRST_DAY, as_log, simulate_publisher
from ftbi.experiments.split_markets import (
    Auctions,
    Chooser,
    Market,
    run_closed_loop,
    selector_chooser,
)
from ftbi.schemas.times import DAY, MINUTE

DAYS = 14
SPLITS = [  # How the better floor changes, the market, minutes between fetches, and markets run.
    ("never changes", Market(3000), 5, 16),
    ("changes about 3 times a day, at random", Market(30_000, 3), 5, 8),
    ("about 6 times, at random", Market(100_000, 6), 15, 4),
    ("twice a day, near the same hours", Market(3000, 2, True), 60, 24),
    ("4 times a day, near the same hours", Market(30_000, 4, True), 60, 12),
    ("about once a day, at random", Market(300, 1), 60, 48),
    ("about 24 times, at random", Market(30_000, 24), 15, 4),
]
PAIRS = [  # Auctions a day, days, regimes a day, and delays.
    (15_000, 14, 1, ("0", "1h")),
    (15_000, 14, 3, ("0", "10m", "1h", "6h")),
    (15_000, 14, 12, ("0", "10m", "2h")),
    (15_000, 14, 100, ("0", "1m", "10m", "1h")),
    (300, 14, 3, ("0", "1h")),
    (15_000, 1, 1, ("0", "1h")),
    (15_000, 1, 3, ("0", "1h", "6h")),
    (15_000, 1, 12, ("0", "10m", "1h")),
    (15_000, 1, 100, ("0", "10m", "1h")),
]
PUBLIC = {
    "ipinyou-week.csv": ("--timezone=Asia/Shanghai", "--delay=600s"),
    "household-pairs.csv.gz": ("--reset=never", "--delay=6h"),
    "beijing-pairs.csv": ("--reset=never", "--delay=20h"),
}


def _earned(markets: list[Auctions], fetch: int, make: Callable[[], Chooser]) -> list[float]:
    """Every chooser gets the same auctions and the same random numbers."""
    return [
        100 * run_closed_loop(np.random.default_rng(number), auctions, make(), fetch)
        for number, auctions in enumerate(markets)
    ]


def _best_setting(rival: Rival, markets: list[Auctions], fetch: int) -> tuple:
    """Coordinate ascent, in hindsight."""
    tried_on = markets[: max(int(min(rival.tuned_on / len(markets[0].timestamps), 1e6)), 1)]
    score = cache(lambda setting: sum(_earned(tried_on, fetch, partial(rival.make, *setting))))
    best, before = tuple(values[0] for values in rival.choices), None
    while best != before:
        before = best
        for k, values in enumerate(rival.choices):
            best = max(((*best[:k], value, *best[k + 1 :]) for value in values), key=score)
    return best


def split(options: argparse.Namespace) -> None:
    ours = partial(selector_chooser, Settings(policy="forecast", split=True))
    print("| the better floor | auctions a day | fetch | forecast |", *(f"{n} |" for n in RIVALS))
    for row, (name, market, minutes, count) in enumerate(SPLITS):
        rng, fetch = np.random.default_rng([options.seed, row]), minutes * MINUTE
        markets = [market.simulate(rng, DAYS) for _ in range(count)]
        earned = _earned(markets, fetch, ours)
        error = statistics.stdev(earned) / count**0.5
        figures, settings = [f"{statistics.mean(earned):.0f}% ± {error:.1f}"], []
        for rival in RIVALS.values() if options.rivals else ():
            settings.append(best := _best_setting(rival, markets, fetch))
            figures.append(f"{np.mean(_earned(markets, fetch, partial(rival.make, *best))):.0f}%")
        print(
            f"| {name} | {market.auctions_per_day:,} | {minutes} min |",
            *(f"{c} |" for c in figures),
        )
        print("  at", *settings, flush=True)


def _lifts(log: Path, work: Path, *options: str) -> str:
    with redirect_stdout(StringIO()):
        if cli.main(["replay", str(log), f"--out={work}/out", "--policy=forecast", *options]):
            raise SystemExit(f"the replay of {log} failed")
    with (work / "out/publishers.csv").open() as table:
        rows = list(csv.DictReader(table))
    ftl, *earned = (
        sum(float(row[f"revenue_{policy}"]) for row in rows)
        for policy in ("ftl", "ftbi", "auto", "forecast")
    )
    ftbi, auto, forecast = (100 * (revenue / ftl - 1) for revenue in earned)
    lead = forecast - max(0, ftbi, auto)
    return " ".join(f"{figure:+.2f} |" for figure in (ftbi, auto, forecast, lead))


def _pair_logs(rng: np.random.Generator) -> Iterator[tuple[str, list, tuple[str, ...]]]:
    for per_day, days, regimes, delays in PAIRS:
        count = min(3_000_000 // (per_day * days), 200)
        runs = [simulate_publisher(rng, per_day * days, days, regimes) for _ in range(count)]
        yield f"{regimes} | {per_day:,} | {days}", runs, delays
    times = [FIRST_DAY + np.sort(rng.integers(0, DAYS * DAY, 100_000)) for _ in range(30)]
    noise = [(t, rng.exponential(1e6, (len(t), 2)).round()) for t in times]
    yield f"pure noise | {100_000 // DAYS:,} | {DAYS}", noise, ("0", "1h")


def pairs(options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    print("| regimes a day | auctions a day | days | delay | FTBI | auto | forecast | its lead |")
    with tempfile.TemporaryDirectory() as temporary:
        log = (work := Path(temporary)) / "log.parquet"
        for name, runs, delays in _pair_logs(rng):
            times, revenue = map(np.concatenate, zip(*runs, strict=True))
            owners = np.arange(len(runs)).repeat(len(runs[0][0]))
            amounts = {f"revenue_a{k + 1}": revenue[:, k] / 1e6 for k in range(2)}
            names = [f"simulated-{number}" for number in range(len(runs))]
            pyarrow.parquet.write_table(as_log(rng, names, owners, times, amounts), log)
            for delay in delays:
                print(f"| {name} | {delay} |", _lifts(log, work, f"--delay={delay}"), flush=True)
        for name, flags in PUBLIC.items() if options.data else ():
            print(f"| {name} {' '.join(flags)} |", _lifts(options.data / name, work, *flags))


def time(_options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        for name, shape in {**SHAPES, "a split": ("--publishers", 100, "--split")}.items():
            log = simulate(Path(temporary) / "log.parquet", 10_000_000, *shape)
            named = ("--algorithms", "a1,a2") if "--split" in shape else ()
            command = *FTBI, "replay", log, *named, "--out", log.parent / "out", "--policy"
            turns = [[cost_of(*command, p).seconds for p in ("forecast", "ftbi")] for _ in range(4)]
            ratio = statistics.median(ours / plain for ours, plain in turns[1:])
            print(f"{name}: a replay takes {ratio:.2f} times as long as under FTBI", flush=True)


def main() -> None:
    parts = {"split": split, "pairs": pairs, "time": time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--rivals", action=argparse.BooleanOptionalAction, default=True)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
