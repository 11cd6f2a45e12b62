"""Have the installed release replay half of some logs as two nights, and keep their folders.

`python -m tests.support.releases.freeze_night tests/stored/vN`. test_nightly.py then has every
later release continue them.
"""

import shutil
import sys
from datetime import timedelta
from pathlib import Path

from tests.support.keyed import as_split
from tests.support.logs import MIDNIGHT
from tests.support.nights import chain, cut_at
from tests.support.releases.freeze import ROWS, WATCHED

NOON = MIDNIGHT.replace(hour=12)
JOINED = [
    row
    | {
        "algorithm": "a3" if i % 2 else row["algorithm"],
        "share": 0.5 if i % 2 else row["share"] / 2,
    }
    if row["timestamp"] > NOON.replace(hour=11, minute=50)
    else row
    for i, row in enumerate(as_split(ROWS))
]
"""A third algorithm joins while the delay queue has rows, just before the state is stored."""
LEFT = [
    row
    if abs(row["timestamp"] - NOON) < timedelta(hours=2)
    else row | {"algorithm": "a3" if i % 2 else row["algorithm"], "share": 0.5 if i % 2 else 0.25}
    for i, row in enumerate(row | {"share": 0.5} for row in as_split(ROWS))
]
"""A third algorithm leaves before the state is stored, and returns later that day."""
NIGHTS = {
    "left": (LEFT, ("--policy=forecast", "--algorithms=a1,a2,a3", "--delay=20m")),
    "joined": (JOINED, ("--policy=forecast", "--algorithms=a1,a2", "--delay=20m")),
    "pairs": (ROWS, ("--policy=auto", "--reset=never", "--delay=20m")),
    "split": (as_split(ROWS), ("--policy=forecast", "--algorithms=a1,a2", "--delay=20m")),
}

if __name__ == "__main__":
    for name, (rows, options) in NIGHTS.items():
        work = Path(WATCHED)
        for folder in chain(work, cut_at(rows, [MIDNIGHT.replace(hour=3), NOON])[:2], *options):
            (folder / "report.html").unlink()
        shutil.rmtree(work / "logs")
        shutil.move(work, Path(sys.argv[1], "nights", name))
