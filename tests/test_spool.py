"""A replay that does not fit in memory, and one whose workers read for themselves."""

import errno
import os
import random
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest
from support import auctions, ftbi, records, replay, write_csv

from ftbi.connectors import scratch, spool, spooled_learning
from ftbi.engine.state_cells import MemoryKeeper
from ftbi.formats.files import batches
from ftbi.learners import load_state
from ftbi.schemas.varints import get_length, get_long, put_long, skip_longs


@pytest.fixture
def little_memory(monkeypatch):
    for module, name, size in [
        (batches, "BLOCK_ROWS", 150),
        (scratch, "_IN_MEMORY", 5000),
        (spool, "_BLOCK_BYTES", 4000),
        (spool, "_UNCUT_BYTES", 6000),
        (spool, "_SLICE_BYTES", 2000),
        (spooled_learning, "_CALL_BYTES", 3000),
    ]:
        monkeypatch.setattr(module, name, size)


def one_large_and_many_small():
    rows = auctions(1500, publishers=["large"] * 20 + [f"small-{n}" for n in range(20)], step=400)
    rows += [*rows[::7], *(row | {"revenue_a1": 99} for row in rows[::50])]
    return random.Random(1).sample(rows, len(rows))


def results(folder):
    in_order = {"key": lambda record: (record["publisher"], record["timestamp"], record["round"])}
    tables = [(folder / name).read_text() for name in ("lift.csv", "publishers.csv")]
    return *tables, sorted(records(folder, "decisions"), **in_order)


@pytest.mark.parametrize(
    "options", [(), ("--reset=never", "--delay=3h", "--policy=forecast", "--decisions=all")]
)
def test_rows_on_disk_and_rows_on_workers_give_the_same_results(tmp_path, request, options):
    log = write_csv(tmp_path / "log.csv", one_large_and_many_small())

    def run(name, *more):
        assert (
            ftbi("replay", log, "--out", tmp_path / name, "--max-rejected=1", *options, *more) == 0
        )
        return results(tmp_path / name)

    in_memory = run("memory")
    assert run("workers", "--direct_num_workers=2") == in_memory
    request.getfixturevalue("little_memory")
    assert run("disk") == in_memory


def test_a_large_publisher_is_cut_by_time_and_its_weights_pass_through_its_cells(
    tmp_path, little_memory, monkeypatch
):
    found, load = [], MemoryKeeper.load

    def watched(keeper, until):
        found.append(keeper._cells.weights.read())
        return load(keeper, until)

    monkeypatch.setattr(MemoryKeeper, "load", watched)
    rows = auctions(1500, publishers=["p"], step=10)
    replay(tmp_path, random.Random(2).sample(rows, len(rows)), "--reset=never")
    assert len(found) > 10
    rounds = [load_state(weights)[0][0] for weights in found]
    assert 0 < np.diff([0, *rounds]).min() <= np.diff(rounds).max() < 200


def test_a_full_disk_is_named_and_the_last_results_stand(tmp_path, request, monkeypatch, capsys):
    out = replay(tmp_path, rows := auctions(1500))
    before = (out / "lift.csv").read_text()

    class Full:
        def write(self, _data=None):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        close = write

    request.getfixturevalue("little_memory")
    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    assert ftbi("replay", write_csv(tmp_path / "log.csv", rows), "--out", out) == 2
    said = capsys.readouterr().err
    assert "No space left on device" in said and "TMPDIR" in said
    assert (out / "lift.csv").read_text() == before


INTERRUPTED = """
import os, signal, sys, time
from ftbi.cli import main
from ftbi.connectors import scratch

scratch._IN_MEMORY, add = 0, scratch.Scratch.add
def interrupting(self, block):
    add(self, block)
    print(os.fstat(self._file.fileno()).st_size, flush=True)
    os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    time.sleep(5)
scratch.Scratch.add = interrupting
sys.exit(main())
"""


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_spilled_rows_go_with_the_process(tmp_path, sent, status):
    log = write_csv(tmp_path / "log.csv", auctions(300))
    (spill := tmp_path / "spill").mkdir()
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, "replay", log, "--out", tmp_path / "out"],
        env=os.environ | {"TMPDIR": str(spill), "SIGNAL": str(int(sent))},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, int(done.stdout) > 1000, [*spill.iterdir()]) == (status, True, [])
    assert "Traceback" not in done.stderr


def test_longs_of_every_length_at_the_end_of_a_buffer_and_far_from_it():
    values = [sign * (2**bits + step) for bits in range(63) for step in (-1, 0) for sign in (1, -1)]
    for value in [*values, -(2**63), 2**63 - 1]:
        zigzag, expected = (value << 1) ^ (value >> 63), []
        while zigzag >= 128:
            expected, zigzag = [*expected, zigzag & 127 | 128], zigzag >> 7
        size = len(expected := [*expected, zigzag])
        for room in (4 * size, 80):
            data, at = np.full(room, 255, np.uint8), 0
            for _ in range(4):
                at = put_long(data, at, value)
            assert data[:at].tolist() == 4 * expected
            assert get_long(data, 3 * size) == get_length(data, 3 * size) == (value, at)
            assert [skip_longs(data, 0, n) for n in range(5)] == [n * size for n in range(5)]
