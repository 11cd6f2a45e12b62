"""For the tests of streams: commands in the background, and what they must equal."""

import random
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import timedelta

from support import records, standing_decisions

from ftbi.reports.folder import latest_lifts

LATENESS = "--lateness", "1h"


def disordered(rows):
    """No row comes more than LATENESS behind one before it."""
    jitter = random.Random(0)
    return sorted(rows, key=lambda row: row["timestamp"] + jitter.random() * timedelta(hours=1))


@contextmanager
def running(*arguments):
    command = [sys.executable, "-m", "ftbi", *map(str, arguments)]
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.kill()


def until(condition, process=None):
    """Wait for it. The limit only ends a test that has failed."""
    limit = time.monotonic() + 240
    while not (result := condition()):
        assert process is None or process.poll() is None, "the command ended"
        assert time.monotonic() < limit, "it never happened"
        time.sleep(0.3)
    return result


def assert_same_results(streamed, replayed):
    assert latest_lifts(records(streamed, "lift")) == latest_lifts(records(replayed, "lift"))
    assert standing_decisions(records(streamed, "decisions")) == standing_decisions(
        records(replayed, "decisions")
    )
