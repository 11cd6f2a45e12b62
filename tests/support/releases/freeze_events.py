"""Have a release stop in the middle of a growing Prebid log, and keep what it stored.

`python -m tests.support.releases.freeze_events tests/stored/vN FTBI [OPTION…]`, where FTBI is the
release's executable. test_upgrade.py then has every later release finish the log.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.inputs.collectors import EVEN, lines_of, market
from tests.support.inputs.prebid_logs import publish
from tests.support.logs import save
from tests.support.releases.freeze import WATCHED

AUCTIONS, STOPPED_AT = market(120, lift=0.3), 60


def options(folder):
    return "--published", folder / "published", "--policy", "forecast", "--delay", "30s"


def stream(folder):
    places = "--from", folder / "in", "--to", folder / "out"
    return "stream", *places, *options(folder), "--lateness", "20s", "--stop-after-idle", "1s"


if __name__ == "__main__":
    release, executable, *more = sys.argv[1:]
    publish((watched := Path(WATCHED)) / "published", EVEN)
    save(watched / "in/events.log", b"".join(lines_of(AUCTIONS[:STOPPED_AT])))
    subprocess.run([executable, *stream(watched), *more], check=True)
    (watched / "out/report.html").unlink()
    shutil.move(watched, Path(release, "event-stream"))
