"""A replay that does not fit in memory, and one whose workers read for themselves."""

import errno
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
from unittest.mock import Mock

import numpy as np
import pytest

from ftbi.connectors.results.folder import Run
from ftbi.formats.files import batches
from ftbi.kernels.varints import get_length, get_long, put_long, skip_longs
from ftbi.learners import load_state
from ftbi.pipelines import replay_graph
from ftbi.runtime import triggers
from ftbi.runtime.publisher import Publisher
from ftbi.runtime.replay import external_sort, spill
from ftbi.runtime.state_store import StateStore
from ftbi.schemas import InputError
from tests.support.logs import auctions, ftbi, records, replay, write_csv


@pytest.fixture
def little_memory(monkeypatch):
    for module, name, size in [
        (batches, "BLOCK_ROWS", 150),
        (spill, "_MAX_IN_MEMORY", 5000),
        (external_sort, "_BLOCK_BYTES", 4000),
        (external_sort, "_MAX_CHUNK_BYTES", 6000),
        (external_sort, "_SLICE_BYTES", 2000),
        (external_sort, "_MIN_SHARD_WORK", 1),
        (replay_graph, "CORES", 3),
    ]:
        monkeypatch.setattr(module, name, size)


def one_large_and_many_small():
    rows = auctions(1500, publishers=["large"] * 20 + [f"small-{n}" for n in range(20)], step=400)
    rows += [*rows[::7], *(row | {"revenue_a1": 99} for row in rows[::50])]
    return random.Random(1).sample(rows, len(rows))


def results(folder):
    in_order = {"key": lambda record: (record["publisher"], record["timestamp"], record["round"])}
    tables = [(folder / name).read_text() for name in ("lift.csv", "publishers.csv")]
    rejected = sorted(records(folder, "rejected"), key=lambda row: row["position"])
    return (
        *tables,
        rejected,
        Run(folder).selections(),
        sorted(records(folder, "decisions"), **in_order),
    )


@pytest.mark.parametrize(
    "options", [(), ("--reset=never", "--delay=3h", "--policy=forecast", "--decisions=all")]
)
def test_rows_on_disk_and_rows_on_workers_give_the_same_results(
    tmp_path, request, monkeypatch, options
):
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
    monkeypatch.setattr(external_sort, "_MANY_PUBLISHERS", 2)
    monkeypatch.setattr(external_sort, "_SMALL_BYTES", 3000)
    monkeypatch.setattr(external_sort, "_GROUP_BYTES", 15_000)
    monkeypatch.setattr(external_sort, "_MAX_SHARD_PUBLISHERS", 6)
    monkeypatch.setattr(triggers, "learn_ahead", spy := Mock(wraps=triggers.learn_ahead))
    assert run("ahead") == in_memory and 3 < spy.call_count < 12


def test_a_large_publisher_is_cut_by_time_and_its_weights_pass_through_its_cells(
    tmp_path, little_memory, monkeypatch
):
    found, load = [], StateStore.load

    def recording_load(store, until):
        found.append(store._cells.weights.read())
        return load(store, until)

    monkeypatch.setattr(StateStore, "load", recording_load)
    rows = auctions(1500, publishers=["p"], step=10)
    replay(tmp_path, random.Random(2).sample(rows, len(rows)), "--reset=never")
    assert len(found) > 10 and found[0] is None
    rounds = [load_state(weights)[0][0] for weights in found[1:]]
    assert 0 < np.diff([0, *rounds]).min() <= np.diff(rounds).max() < 200


def test_a_full_disk_is_named_and_the_last_results_remain(tmp_path, request, monkeypatch, capsys):
    out = replay(tmp_path, rows := auctions(1500))
    before = (out / "lift.csv").read_text()

    class Full:
        def write(self, _data=None):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        close = write

        def tell(self):
            return 0

    request.getfixturevalue("little_memory")
    monkeypatch.setattr(tempfile, "TemporaryFile", Full)
    assert ftbi("replay", write_csv(tmp_path / "log.csv", rows), "--out", out) == 2
    output = capsys.readouterr().err
    assert "No space left on device" in output and "TMPDIR" in output
    assert (out / "lift.csv").read_text() == before


def test_one_shard_that_fails_stops_the_others(tmp_path, little_memory, monkeypatch, capsys):
    learned, learn, abort = [], Publisher.learn_batch, external_sort.ExternalSorter.abort
    aborted = threading.Event()

    def failing(publisher, *arguments, **named):
        if publisher.name == "large":
            raise InputError("the first failure")
        assert aborted.wait(120)
        learned.append(publisher.name)
        return learn(publisher, *arguments, **named)

    monkeypatch.setattr(Publisher, "learn_batch", failing)
    monkeypatch.setattr(external_sort.ExternalSorter, "abort", lambda s: (abort(s), aborted.set()))
    log = write_csv(tmp_path / "log.csv", one_large_and_many_small())
    assert ftbi("replay", log, "--out", tmp_path / "out") == 2
    assert "the first failure" in capsys.readouterr().err
    assert len(learned) <= 2 and not (tmp_path / "out/lift.csv").exists()


INTERRUPTED = """
import os, signal, sys, time
from ftbi.cli import main
from ftbi.runtime.replay import spill

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
spill._MAX_IN_MEMORY, append = 0, spill.SpillFiles.append
def interrupting(self, block):
    print(os.fstat(append(self, block)[0]).st_size, flush=True)
    os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    time.sleep(5)
spill.SpillFiles.append = interrupting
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
