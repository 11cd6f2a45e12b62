"""The whole `ftbi replay` command on simulated auctions, beside its references, in one run."""

import argparse
import csv
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path

from measure import FTBI, Cost, cost_of

# pyright: reportMissingImports=false

REFERENCES = (sys.executable, Path(__file__).with_name("references.py"))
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


def against_references(work: Path, auctions: int) -> None:
    for name, shape in SHAPES.items():
        print(name)
        ours = replay(log := simulate(work / "log.parquet", auctions, *shape))
        show("ftbi replay", ours, auctions)
        page = cost_of(sys.executable, __file__, "page", "--work", work)
        seconds = float((work / "page-seconds").read_text())
        print(
            f"  of which report.html {seconds:.2f} s, {seconds / ours.seconds:.1%}; "
            f"all of `ftbi report` {page.seconds:.1f} s"
        )
        show("the same work, no Beam", cost_of(*REFERENCES, "no-beam", log), auctions)
        theirs = cost_of(*REFERENCES, "per-element", log)
        show(
            "an element an auction",
            theirs,
            auctions,
            f"replay is {theirs.seconds / ours.seconds:.0f} times as fast",
        )
        with (work / "out/publishers.csv").open() as table:
            total = sum(Decimal(row["revenue_ftbi"]) for row in csv.DictReader(table))
        if total * 10**6 != int((work / "log.parquet.total").read_text()):
            raise SystemExit("the two disagree on FTBI's revenue")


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
    print("one publisher holds half")
    for times in (1, 10):
        for part in range(times):
            for name, publishers in (("one", 1), ("rest", 1000)):
                seed = 2 * part + (name == "one")
                log = work / f"logs/{name}-{part}.parquet"
                if not log.exists():
                    simulate(log, auctions // 2, "--publishers", publishers, "--seed", seed)
        show(f"{times * auctions:,} auctions", replay(work / "logs"), times * auctions)


def page(work: Path, _auctions: int) -> None:
    from ftbi.reports.page import write_page
    from ftbi.reports.report import Report

    report, began = Report(work / "out"), time.perf_counter()
    write_page(report)
    (work / "page-seconds").write_text(str(time.perf_counter() - began))
    report.write_tables()


def main() -> None:
    parts = {"references": against_references, "formats": formats, "scale": scale, "page": page}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, metavar="references|formats|scale")
    parser.add_argument("--auctions", type=int, default=10_000_000)
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = arguments.work or Path(temporary)
        for suffix in () if arguments.work else ("parquet", "csv", "avro"):
            replay(simulate(work / f"warm.{suffix}", 1000))  # Kernels compile on first use.
        parts[arguments.part](work, arguments.auctions)


if __name__ == "__main__":
    main()
