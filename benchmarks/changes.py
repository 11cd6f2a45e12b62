"""Tests whose algorithms change: false alarms under peeking, and how fast a new model is found."""

import sys
from pathlib import Path

import numpy as np

from ftbi.schemas.times import SECOND

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.simulations.changing import false_alarms, shares_of_a_new_model

_SEED = 2000


def main() -> None:
    print("| log | false verdicts | false mismatches |\n| --- | ---: | ---: |")
    for name, prebid in (("Prebid", True), ("a table", False)):
        verdicts, mismatches = false_alarms(300, 4000, 50, prebid, _SEED)
        print(f"| {name} | {verdicts.mean():.1%} | {mismatches.mean():.1%} |", flush=True)
    print("\n| new model | its median share at the end | runs over 80% | its share of all 9,000 |")
    print("| --- | ---: | ---: | ---: |")
    for lift in (0.25, 0, -0.25):
        means = {"low": 1, "high": 1.2, "new": 1.2 * (1 + lift)}
        shares = shares_of_a_new_model(50, means, 9000, 9000, 3 * SECOND, _SEED)
        last = shares[:, -1]
        figures = np.median(last), (last > 0.8).mean(), shares.mean()
        print(f"| {lift:+.0%} | {' | '.join(f'{figure:.0%}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main()
