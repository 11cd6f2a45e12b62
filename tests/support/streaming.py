"""For the tests of streams: commands in the background, and what they must equal."""

import random
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest

from ftbi.connectors.files import reader
from ftbi.connectors.results.folder import latest_lifts
from tests.support.logs import START, assert_same_lifts, auctions, ftbi, records, unique_decisions

STORED = Path(__file__).parents[1] / "stored"
LATENESS = "--lateness", "1h"


def stored(pattern):
    paths = sorted(STORED.glob(f"*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(STORED)))


def disordered(rows):
    """No row comes more than LATENESS behind one before it."""
    jitter = random.Random(0)
    return sorted(rows, key=lambda row: row["timestamp"] + jitter.random() * timedelta(hours=1))


def running(*arguments):
    return background("-m", "ftbi", *arguments)


def hurried(*arguments):
    """As `running`, for a test that only waits for the command to notice changes."""
    # With -P, the modules beside the script cannot shadow others.
    return background("-P", Path(__file__).with_name("hurried.py"), *arguments)


@contextmanager
def background(*arguments):
    """A Python process. `process.output()` is what it has printed so far."""
    command = [sys.executable, *map(str, arguments)]
    with (
        tempfile.NamedTemporaryFile() as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        process.output = Path(output.name).read_text
        try:
            yield process
        finally:
            process.kill()
            print(process.output())


def finished(*arguments):
    """The exit status of a stream that stops when idle, and what it printed."""
    with running(*arguments, "--stop-after-idle", "1s") as process:
        return process.wait(240), process.output()


def drained(*arguments):
    """The exit status of a stream in this process that reads a folder and stops when idle.

    Idle time is counted in polls, so it makes as many as with --stop-after-idle 1s.
    """
    with patch.object(reader, "_POLL_SECONDS", 0.02):
        return ftbi(*arguments, "--stop-after-idle", "50ms")


def ask(process, route):
    """The status and the text of a route of a stream that has `--admin :0`."""
    address = until(lambda: re.search(r"http://127.0.0.1:\d+", process.output()), process)[0]
    try:
        with build_opener(ProxyHandler({})).open(address + route) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def metric(process, name):
    return float(re.search(rf"^ftbi_{name} (.*)", ask(process, "/metrics")[1], re.M)[1])


def used(out):
    if not (out / "manifest.json").exists():
        return 0
    return sum(lift["auctions"] for lift in latest_lifts(records(out, "lift")))


def in_order(count, seconds=1.0, start=0, publishers=3):
    """Auctions so many seconds apart, each with a time of its own."""
    rows = auctions(start + count, publishers=[f"site-{n}" for n in range(publishers)])[start:]
    return [
        row | {"timestamp": START + timedelta(0, i * seconds)} for i, row in enumerate(rows, start)
    ]


def with_a_fast_clock(rows, every=100):
    ahead = timedelta(minutes=30)
    return [
        row | {"timestamp": row["timestamp"] + ahead * (i % every == 0)}
        for i, row in enumerate(rows)
    ]


def until(condition, process=None):
    """Wait for it. The limit only ends a test that has failed."""
    began = time.monotonic()
    while not (result := condition()):
        assert process is None or process.poll() is None, "the command ended"
        waited = time.monotonic() - began
        assert waited < 240, "it never happened"
        time.sleep(min(0.03 + waited / 20, 0.3))
    return result


def assert_same_results(streamed, replayed, upgraded=False, except_for=None):
    ours, theirs = (latest_lifts(records(folder, "lift")) for folder in (streamed, replayed))
    assert_same_lifts([lift | (except_for or {}) for lift in ours], theirs, upgraded)
    assert unique_decisions(records(streamed, "decisions")) == unique_decisions(
        records(replayed, "decisions")
    )
