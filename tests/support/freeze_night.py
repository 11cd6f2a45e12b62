"""Have the installed release replay half of some logs, and keep each folder with its state.

`python -m tests.support.freeze_night tests/stored/vN`. test_nightly.py then has every later
release continue them.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.freeze import ROWS
from tests.support.keyed import as_split
from tests.support.logs import MIDNIGHT, ftbi, write_csv
from tests.support.nights import cut_at

NOON = MIDNIGHT.replace(hour=12)
NIGHTS = {
    "pairs": (ROWS, ("--policy=auto", "--reset=never", "--delay=20m")),
    "split": (as_split(ROWS), ("--policy=forecast", "--algorithms=a1,a2", "--delay=20m")),
}

if __name__ == "__main__":
    stored = Path(sys.argv[1]).absolute()
    for name, (rows, options) in NIGHTS.items():
        with tempfile.TemporaryDirectory() as temporary:
            os.chdir(temporary)
            write_csv(Path("log.csv"), cut_at(rows, [NOON])[0])
            assert ftbi("replay", "log.csv", "--out", "night", *options) == 0
            Path("night/report.html").unlink()
            shutil.move("night", stored / "nights" / name)
