"""The pipelines keep to Beam's model: state lives in cells, and only a key's own call uses them."""

import shutil
import sys
from collections import Counter
from unittest.mock import Mock

import apache_beam as beam
import pytest
from apache_beam.coders import StrUtf8Coder
from apache_beam.runners.portability.fn_api_runner import fn_runner, worker_handlers
from apache_beam.runners.worker import sdk_worker, statesampler
from apache_beam.runners.worker.bundle_processor import OutputTimer, SynchronousBagRuntimeState

from ftbi import SelectAlgorithm
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.results.sinks.folder_sink import FolderSink
from ftbi.learners import dump_state, load_state
from ftbi.runtime import checkpoints
from ftbi.runtime.publisher import Publisher
from ftbi.runtime.replay import external_sort
from ftbi.schemas import InputError
from ftbi.transforms.select_fn import SelectFn
from tests.support.logs import auctions, ftbi, records, replay, write_csv
from tests.support.streaming import in_order

PUBLISHERS = [f"site-{n}" for n in range(40)]
ROWS = auctions(2400, publishers=[*PUBLISHERS, *["site-0"] * 20], step=20)
CALLS = SelectFn.process.__code__, SelectFn.release.__code__


def key_and_cell(state):
    address = state._state_key.bag_user_state
    return StrUtf8Coder().get_impl().decode_nested(address.key), address.user_state_id


@pytest.fixture
def accesses(monkeypatch):
    """Counts (key, cell, method) on Beam's own handles, and fails any outside that key's call."""
    counted, violations = Counter(), []

    def check(handle, key):
        frame = sys._getframe()
        while frame and frame.f_code not in CALLS:
            frame = frame.f_back
        arguments = frame.f_locals.values() if frame else ()
        given = any(handle is getattr(each, "_underlying_bag_state", each) for each in arguments)
        if not given or frame.f_locals["name"] != key:
            violations.append(key)

    def watch(kind, method, identify):
        original = getattr(kind, method)

        def watched(handle, *arguments, **named):
            key, cell = identify(handle)
            check(handle, key)
            counted[key, cell, method] += 1
            return original(handle, *arguments, **named)

        monkeypatch.setattr(kind, method, watched)

    for method in ("read", "add", "clear"):
        watch(SynchronousBagRuntimeState, method, key_and_cell)
    watch(OutputTimer, "set", lambda timer: (timer._key, "timer"))
    yield counted
    assert not violations


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(external_sort, "_MAX_CHUNK_BYTES", 6000)
    monkeypatch.setattr(external_sort, "_SLICE_BYTES", 2000)


@pytest.fixture
def stream(tmp_path, monkeypatch):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0.02)
    command = "stream", "--from", tmp_path / "in", "--lateness", "5s", "--stop-after-idle", "50ms"
    return lambda to, *options: ftbi(*command, "--to", tmp_path / to, *options)


def assert_weights_go_through_cells(accesses):
    for method in ("read", "add"):
        assert all(accesses[name, "weights", method] for name in PUBLISHERS)


@pytest.mark.parametrize("options", [(), ("--direct_num_workers=2",)], ids=["sorted", "on workers"])
def test_a_replay_uses_each_cell_only_in_its_keys_call(tmp_path, small_chunks, accesses, options):
    replay(tmp_path, ROWS, "--delay=1h", *options)
    assert_weights_go_through_cells(accesses)
    assert (
        accesses["site-0", "timer", "set"] if options else accesses["site-0", "baselines", "read"]
    )


def test_so_does_a_replay_that_learns_ahead(tmp_path, accesses, monkeypatch):
    monkeypatch.setattr(external_sort, "_MANY_PUBLISHERS", 2)
    replay(tmp_path, ROWS)
    assert_weights_go_through_cells(accesses)


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_so_does_a_stream_and_its_restart(tmp_path, stream, accesses, policy):
    for part in (0, 1200):
        accesses.clear()
        write_csv(tmp_path / f"in/{part}.csv", ROWS[part : part + 1200])
        assert stream("out", "--delay=1h", "--policy", policy) == 0
        assert_weights_go_through_cells(accesses)


def test_so_does_the_ptransform(accesses):
    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = pipeline | beam.Create(ROWS) | SelectAlgorithm()
    assert_weights_go_through_cells(accesses)


# a1 always earns more. The first 150 auctions end between two powers of two, where FTBI restarts.
A1_WINS = [row | {"revenue_a1": 2, "revenue_a2": 1} for row in in_order(250, publishers=1)]


def favouring_a2(weights):
    head, regret, *stack = load_state(weights)
    regret[1] += 10**12
    return dump_state((head, regret, *stack))


def served(folder):
    return {decision["algorithm"] for decision in records(folder, "decisions")}


def test_a_stream_chooses_by_the_weights_that_were_stored(tmp_path, stream):
    write_csv(tmp_path / "in/1.csv", A1_WINS[:150])
    assert stream("untouched") == 0
    sink = FolderSink(shutil.copytree(tmp_path / "untouched", tmp_path / "changed"))
    (state,) = checkpoints.load_snapshot(sink, sink.load_bookmark())
    state.added["weights"] = [favouring_a2(*state.added["weights"])]
    checkpointer = checkpoints.Checkpointer(sink, sink.load_bookmark())
    checkpointer.apply(state)
    checkpointer.commit(checkpoints.Barrier({}, 1))
    write_csv(tmp_path / "in/2.csv", A1_WINS[150:])
    assert stream("untouched") == stream("changed") == 0
    assert (served(tmp_path / "untouched"), served(tmp_path / "changed")) == ({"a1"}, {"a1", "a2"})


def test_a_replay_chooses_by_the_weights_that_were_stored(tmp_path, small_chunks, monkeypatch):
    assert served(replay(tmp_path, A1_WINS)) == {"a1"}
    add = SynchronousBagRuntimeState.add

    def add_changed(state, value):
        add(state, favouring_a2(value) if key_and_cell(state)[1] == "weights" else value)

    monkeypatch.setattr(SynchronousBagRuntimeState, "add", add_changed)
    assert served(replay(tmp_path, A1_WINS)) == {"a1", "a2"}


def test_beam_is_patched_only_during_our_own_run(tmp_path, stream, monkeypatch):
    def patchable():
        return (
            worker_handlers.STATE_CACHE_SIZE_MB,
            fn_runner.consolidate_monitoring_infos,
            statesampler.StateSampler.__init__.__defaults__,
            sdk_worker.DEFAULT_BUNDLE_PROCESSOR_CACHE_SHUTDOWN_THRESHOLD_S,
            sys.getswitchinterval(),
        )

    before = patchable()
    assert before[0] > 0 and before[1].__module__.startswith("apache_beam")
    log = write_csv(tmp_path / "in/1.csv", A1_WINS)
    assert stream("live") == 0 and patchable() == before
    assert ftbi("replay", log, "--out", tmp_path / "out") == 0 and patchable() == before
    monkeypatch.setattr(Publisher, "learn_batch", Mock(side_effect=InputError("failed")))
    assert ftbi("replay", log, "--out", tmp_path / "out") == 2 and patchable() == before
