"""The whole `ftbi replay` command beside another install's, in turns: `releases.py ITS_PYTHON`."""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from replay import SHAPES, simulate
from support.measure import cost_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path)
    parser.add_argument("--auctions", type=int, default=10_000_000)
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work, pythons = Path(temporary), {"ours": sys.executable, "theirs": arguments.python}
        for name, shape in SHAPES.items():
            log = simulate(work / "log.parquet", arguments.auctions, *shape)
            turns = [
                [
                    cost_of(python, "-m", "ftbi", "replay", log, "--out", work / who)
                    for who, python in pythons.items()
                ]
                for _ in range(1 + arguments.turns)
            ][1:]  # Kernels may compile in the first.
            if len({(work / who / "lift.csv").read_bytes() for who in pythons}) > 1:
                raise SystemExit("the two tables differ")
            ratios = sorted(ours.seconds / theirs.seconds for ours, theirs in turns)
            spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
            print(f"{name}: our time is {statistics.median(ratios):.2f} of theirs ({spread})")
            for who, costs in zip(pythons, zip(*turns, strict=True), strict=True):
                print(
                    f"  {who}: at best {min(costs).seconds:.1f} s, {min(costs).gibibytes:.2f} GiB"
                )


if __name__ == "__main__":
    main()
