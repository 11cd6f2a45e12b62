"""The whole `ftbi replay` command on simulated auctions, beside its references, in one run."""

import argparse
import csv
import statistics
import sys
import tempfile
from collections import Counter
from datetime import date
from pathlib import Path

from support.measure import FTBI, Cost, cost_of

ONE_QUERY = (sys.executable, Path(__file__).parent / "support" / "one_query.py")
TURNS = 5
SHAPES = {
    "100 publishers": ("--publishers", 100),
    "10,000 publishers, Zipf": ("--publishers", 10_000, "--zipf"),
}


def show(name: str, cost: Cost, auctions: int, note: str = "") -> None:
    rate = auctions / cost.seconds
    print(
        f"  {name:26}{cost.seconds:7.1f} s {rate:11,.0f}/s {cost.gibibytes:6.2f} GiB  {note}",
        flush=True,
    )


def simulate(log: Path, auctions: int, *shape: object) -> Path:
    cost_of(*FTBI, "simulate", "--out", log, "--auctions", auctions, *shape)
    return log


def replay(log: Path) -> Cost:
    return cost_of(*FTBI, "replay", log, "--out", log.parent / "out")


def _ftl_by_day(table: Path) -> tuple[Counter, float]:
    """Each publisher-day's auctions, and all that FTL earned."""
    auctions, revenue, first = Counter(), 0.0, date(1970, 1, 1)
    with table.open() as stream:
        for row in csv.DictReader(stream):
            day = row["day"]
            number = int(day) if day.isdigit() else (date.fromisoformat(day) - first).days
            auctions[row["publisher"], number] = int(row["auctions"])
            revenue += float(row["revenue_ftl"])
    return auctions, revenue


def against_duckdb(work: Path, auctions: int) -> None:
    for name, shape in SHAPES.items():
        log = simulate(work / "log.parquet", auctions, *shape)
        turns = [(replay(log), cost_of(*ONE_QUERY, log, work / "ftl.csv")) for _ in range(TURNS)]
        ours, theirs = _ftl_by_day(work / "out/lift.csv"), _ftl_by_day(work / "ftl.csv")
        # The query adds floats, and breaks FTL's ties for the incumbent.
        if ours[0] != theirs[0] or abs(ours[1] / theirs[1] - 1) > 1e-4:
            raise SystemExit("the two disagree on the auctions or on FTL's revenue")
        ratios = sorted(ours.seconds / theirs.seconds for ours, theirs in turns)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"{name}: our time is {statistics.median(ratios):.2f} of DuckDB's ({spread})")
        for who, costs in zip(("ftbi replay", "DuckDB"), zip(*turns, strict=True), strict=True):
            show(who, sorted(costs)[TURNS // 2], auctions)


def formats(work: Path, auctions: int) -> None:
    print("100 publishers, by format")
    costs = []
    for suffix in ("parquet", "csv", "csv.gz", "avro"):
        costs.append(replay(log := simulate(work / f"log.{suffix}", auctions, "--publishers", 100)))
        show(
            suffix,
            costs[-1],
            auctions,
            f"{costs[0].seconds / costs[-1].seconds:.2f} of Parquet's rate",
        )
        log.unlink()


def scale(work: Path, auctions: int) -> None:
    """Every file spans all the days, so the rows come in no order of time."""
    print("one publisher holds half")
    costs = []
    for times in (1, 5):
        for part in range(times):
            for name, publishers in (("one", 1), ("rest", 1000)):
                seed = 2 * part + (name == "one")
                log = work / f"logs/{name}-{part}.parquet"
                if not log.exists():
                    simulate(log, auctions // 2, "--publishers", publishers, "--seed", seed)
        costs.append(sorted(replay(work / "logs") for _ in range(3))[1])
        note = f"{costs[-1].seconds / costs[0].seconds:.1f} times as long"
        show(f"{times * auctions:,} auctions", costs[-1], times * auctions, note)


def main() -> None:
    parts = {"duckdb": against_duckdb, "formats": formats, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--auctions", type=int, default=10_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        for suffix in ("parquet", "csv", "avro"):
            replay(simulate(work / f"warm.{suffix}", 1000))  # Kernels compile on first use.
        parts[arguments.part](work, arguments.auctions)


if __name__ == "__main__":
    main()
