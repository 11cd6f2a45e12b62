"""The simulated figures of docs/intervals.md and docs/prebid.md, from the tests' simulations."""

# pyright: reportMissingImports=false

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ftbi.reports.cautions import mismatched
from ftbi.reports.intervals import BETTER

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import trials as t
from closed_loop import run_days

SEED = 1
"""The intervals' constants were chosen on seed 99, and the tests use 0."""
AUCTIONS = 20_000
POLICIES = ("ftbi", "auto")
Rows = Iterator[list[str]]


def _span(shares: np.ndarray) -> str:
    return f"{100 * shares.min():.1f}–{100 * shares.max():.1f}"


def intervals() -> Rows:
    yield ["equal means, %", "false alarms", "coverage", "days with no interval"]
    for name, market in {
        "Both log-normal, σ = 1.5": t.lognormal,
        "Both Pareto, index 1.5": t.pareto,
        "Log-normal, σ = 2 against 0.5": t.unlike_tails,
        "Pareto against log-normal, σ = 0.5": t.pareto_against_steady,
        "One floor fills 5% of auctions": t.rarely_filled(0.05),
        "One floor fills 1%": t.rarely_filled(0.01),
        "One floor fills 0.2%": t.rarely_filled(0.002),
        "Split 10/90, both log-normal": t.split(t.lognormal, 0.1),
        "Split 10/90, the 10 fills 10%": t.split(t.rarely_filled(0.1), 0.1),
        "Split 10/90, the 10 fills 2%": t.split(t.rarely_filled(0.02), 0.1),
    }.items():
        measured = [
            t.by_baseline(
                lambda trial, over: (trial.alarmed(over), trial.covered(over)),
                t.trials(market, 500, AUCTIONS, policy, SEED + i * 100),
            )
            for i, policy in enumerate(POLICIES)
        ]
        alarms, covered = np.concatenate(measured).transpose(2, 0, 1)
        figures = alarms.mean(axis=0), np.nanmean(covered, axis=0), np.isnan(covered).mean(axis=0)
        yield [name, *map(_span, figures)]


def power() -> Rows:
    yield ["one swap at midday, % found", "2,000 auctions", "20,000", "200,000"]
    swap = t.first_price(2)
    for name, market in (("Revenue pairs", swap), ("Split 50/50", t.split(swap, 0.5))):
        found = [
            [trial.sums.lift("incumbent").verdict[0] == BETTER for trial in runs]
            for runs in (t.trials(market, 200, n, seed=SEED) for n in (2000, 20_000, 200_000))
        ]
        yield [name, *(f"{100 * np.mean(days):.0f}" for days in found)]


def split() -> Rows:
    yield ["log", "bias of the policy's revenue, %", "coverage, %", "mismatch flags", "traffic"]
    market, runs, pairs_variance = t.first_price(4), 1000, None
    for name, shares in {
        "Revenue pairs": None,
        "Split 50/50": 0.5,
        "Split 90/10": 0.9,
        "Split 90/10 and 10/90 in turn": [0.9, 0.1] * 3,
    }.items():
        rows, source = [], t.split(market, shares) if shares else market
        for trial in t.trials(source, runs, AUCTIONS, seed=SEED):
            means = trial.day.means
            truth = means[np.arange(AUCTIONS), trial.served.policy[:AUCTIONS]].sum()
            # Traffic for equal precision goes as the variance of the estimated a2 - a1.
            variance = np.var(np.diff(trial.revenue - means))
            flagged = bool(shares) and mismatched(trial.sums).any()
            covered = [trial.covered(over) for over in t.LIFTS]
            rows.append([trial.sums.earned[0] / truth - 1, variance, flagged, *covered])
        error, variance, flagged, *covered = np.array(rows).T
        pairs_variance = pairs_variance or variance.mean()
        yield [
            name,
            f"{100 * error.mean():+.2f} ± {196 * error.std() / runs**0.5:.2f}",
            _span(np.nanmean(covered, axis=1)),
            f"{flagged.sum():.0f}" if shares else "",
            f"{variance.mean() / pairs_variance:.0f}×",
        ]


def loop() -> Rows:
    yield [
        *("auctions a day", "regimes", "fetch, s", "explore", "FTBI", "auto"),
        *("best single floor", "perfect choice", "exploring cost FTBI"),
    ]
    days = 60
    for auctions, regimes, fetch, explore in (
        (200_000, 4, 300, 0.1),
        (200_000, 4, 300, 0.02),
        (200_000, 4, 300, 0.3),
        (200_000, 4, 3600, 0.1),
        (20_000, 4, 300, 0.1),
        (2000, 4, 300, 0.1),
        (200_000, 24, 300, 0.1),
        (200_000, 24, 3600, 0.1),
        (200_000, 1, 300, 0.1),
    ):
        with tempfile.TemporaryDirectory() as folder:
            ftbi, auto = (
                run_days(
                    Path(folder), days, auctions, regimes, fetch, p, seed=SEED, explore=explore
                )
                for p in POLICIES
            )
        even = ftbi.even.sum()
        yield [
            *(f"{auctions:,}", str(regimes), f"{fetch:,}", f"{explore:.0%}"),
            *(
                f"{100 * (run.loop.sum() / even - 1):+.1f} "
                f"± {200 * np.std(run.loop / run.even, ddof=1) / days**0.5:.1f}"
                for run in (ftbi, auto)
            ),
            *(
                f"{100 * (other.sum() / even - 1):+.1f}"
                for other in (ftbi.best_single, ftbi.oracle)
            ),
            f"{100 * (ftbi.unexplored - ftbi.loop).sum() / even:.1f}",
        ]


def main() -> None:
    tables = {table.__name__: table for table in (intervals, power, split, loop)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    rows = tables[parser.parse_args().table]()
    header = next(rows)
    print(f"| {' | '.join(header)} |\n| --- |{' ---: |' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
