"""Running sets that change: what is served, what is summed, and what the learners keep."""

import io
from dataclasses import replace
from datetime import timedelta

import fastavro
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftbi import Selector, Settings
from ftbi.engine.learning import engine_for
from ftbi.engine.phases.membership import SETTLED
from ftbi.engine.rows import Rows
from ftbi.engine.shares import shares_of
from ftbi.learners.forecast.record import outlook
from ftbi.learners.local_time import offsets_of
from ftbi.runtime.serialization import from_parts, join_parts, split_parts, to_parts
from ftbi.schemas.settings import POLICIES
from ftbi.schemas.times import MINUTE, SECOND, to_datetime
from tests.support.keyed import Key, records_of
from tests.support.simulations.changing import (
    Stage,
    as_table,
    even,
    packed,
    shares_of_a_new_model,
    simulate,
)

FORECAST = Settings(algorithms=("a", "b"), split=True, policy="forecast")
stages = st.builds(
    lambda names, auctions, floor: Stage(even(*names), auctions, floors={"b": floor}),
    st.lists(st.sampled_from("abcde"), min_size=1, max_size=4, unique=True),
    st.sampled_from([3, 60, SETTLED, 400]),
    st.sampled_from([0.5, 0.6]),
)
runs = st.builds(
    Settings,
    algorithms=st.just(("a", "b")),
    reset=st.sampled_from(["day", "never"]),
    delay=st.sampled_from([timedelta(minutes=m) for m in (0, 30, 2000)]),
    decisions=st.just("all"),
    split=st.just(True),
)


def learned(logs, run, prebid=True, cuts=()):
    """Every record, and the final states. State is saved and restored at each cut."""
    rows = Rows.of({name: packed(log, run, prebid) for name, log in logs.items()}, run)
    engine, states, outputs = engine_for(run), {}, []
    parts = np.digitize(rows.timestamps, np.quantile(rows.timestamps, sorted(cuts)))
    for part in np.unique(parts):
        outputs += engine.learn(rows.where(parts == part), states)
        states = {n: from_parts(split_parts(join_parts(to_parts(s)))) for n, s in states.items()}
    outputs += engine.final_records(states)
    kinds = "decisions", "lift", "selection", "rejected"
    by_publisher = (sorted(records_of(outputs, k), key=lambda r: r.get("publisher")) for k in kinds)
    return dict(zip(kinds, by_publisher, strict=True))


def phases_of(lifts):
    for lift in lifts:
        yield from fastavro.reader(io.BytesIO(lift["phases"])) if lift["phases"] else [lift]


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=25)
@given(st.lists(stages, min_size=1, max_size=6), runs, st.booleans(), st.lists(st.floats(0, 1)))
def test_chunks_and_other_publishers_change_no_record(policy, history, run, prebid, cuts):
    run, means = replace(run, policy=policy), {"b": 1.5, "d": 2}
    log = simulate(rng(), history, means, 4 * MINUTE, stale=15)
    other = simulate(rng(1), history[::-1], means, 5 * MINUTE)
    alone, both = (
        learned({"p": log}, run, prebid),
        learned({"p": log, "q": other}, run, prebid, cuts),
    )
    for kind, records in alone.items():
        assert records == [record for record in both[kind] if record["publisher"] == "p"], kind

    phases = [*phases_of(alone["lift"])]
    for records in (alone["lift"], phases):
        assert sum(record["auctions"] for record in records) == len(log.files)
        assert sum(r["earned_micros"] for r in records) == round(1e6 * log.revenue.sum())
        for name in "abcde":
            draws = (dict(zip(r["algorithms"], r["draws"][::3], strict=True)) for r in records)
            assert sum(each.get(name, 0) for each in draws) == (log.drawn == name).sum()
    served = [decision["algorithm"] for decision in alone["decisions"]]
    switches = sum(d["previous"] not in (None, d["algorithm"]) for d in alone["decisions"])
    assert sum(lift["switches"] for lift in alone["lift"]) == switches
    estimates = np.rint(1e6 * log.revenue / log.shares)[log.drawn == np.array(served, object)]
    field = "revenue_policy_micros" if policy == "forecast" else f"revenue_{policy}_micros"
    assert sum(phase[field] for phase in phases) == estimates.sum()
    if prebid:
        assert all(name in history[f].weights for name, f in zip(served, log.files, strict=True))
        for names in {tuple(history[file].weights) for file in log.files}:
            ours = sum(phase["auctions"] for phase in phases if tuple(phase["algorithms"]) == names)
            assert ours == sum(tuple(history[file].weights) == names for file in log.files)


@pytest.mark.parametrize("prebid", [True, False])
@pytest.mark.parametrize("policy", POLICIES)
def test_what_was_learned_outlasts_a_join_a_pin_and_a_retirement(policy, prebid):
    run = replace(FORECAST, policy=policy, reset="never")
    history = [
        Stage(even("a", "b", "c"), 3000),
        Stage(even("a", "b", "c", "d"), 30),
        Stage({"a": 100}, 300),
        Stage(even("d", "a", "b"), 300),
    ]
    log = simulate(rng(), history, {"b": 3, "c": 6}, SECOND)
    (lift,) = (found := learned({"p": log}, run, prebid))["lift"]
    (selection,) = found["selection"]
    assert sorted(selection["algorithms"]) == ["a", "b", "d"]
    assert selection["algorithms"][0] == ("d" if prebid else "a")
    assert selection["algorithm"] == "b" and selection["rounds"] == lift["auctions"] == 3630
    if policy == "forecast":
        assert selection["forecast"]["auctions"] == 3630
        now = int(log.timestamps[-1])
        assert max(shares_of(selection, run, now, now)) == 0.96


@pytest.mark.parametrize("policy", POLICIES)
def test_a_prebid_logs_results_do_not_depend_on_the_algorithms_that_a_run_first_saw(policy):
    """A stream and a replay may see others first."""
    history = [Stage({"b": 100}, 30), Stage(even("c", "d"), 100), Stage(even("a", "c"), 100)]
    log, run = simulate(rng(), history, {"d": 2}), replace(FORECAST, policy=policy)
    ours, theirs = (learned({"p": log}, replace(run, algorithms=(*n,))) for n in ("ab", "dca"))
    assert ours == theirs


def test_follow_the_leader_moves_to_the_second_best_when_the_best_leaves():
    history = [Stage(even("a", "b", "c"), 3000), Stage(even("a", "b"), 600)]
    log, run = simulate(rng(), history, {"b": 2, "c": 6}, SECOND), replace(FORECAST, policy="ftbi")
    _, after = phases_of(learned({"p": log}, run)["lift"])
    a, b = (np.rint(2e6 * log.revenue * (log.drawn == name))[3000:] for name in "ab")
    assert after["revenue_ftl_micros"] == a[: SETTLED - 1].sum() + b[SETTLED - 1 :].sum()


def lead_and_deviation(history, seed=0):
    log = simulate(rng(seed), history, {"b": 1.2}, SECOND)
    (selection,) = learned({"p": log}, FORECAST)["selection"]
    (leads,), (variances,), *_ = outlook(
        selection["forecast"], offsets_of("UTC"), log.timestamps[-1:], 0
    )
    a, b = map(selection["algorithms"].index, "ab")
    return leads[b] - leads[a], (variances[a] + variances[b]) ** 0.5


def test_new_rules_widen_a_forecast_and_keep_its_mean():
    first = Stage(even("a", "b"), 20_000)
    same, changed = (
        lead_and_deviation([first, Stage(even("a", "b"), 1, floors={"b": floor})])
        for floor in (0.5, 0.6)
    )
    assert changed[1] > 5 * same[1] and changed[0] == pytest.approx(same[0], abs=0.1)


@pytest.mark.parametrize("between", [("a", "b", "c"), ("b", "a"), ("c", "d", "b", "a"), ("b",)])
def test_a_forecast_is_as_sure_after_a_short_change_as_before(between):
    first, last = Stage(even("a", "b"), 20_000), Stage(even("a", "b"), 300)
    lead, deviation = lead_and_deviation([first, Stage(even(*between), 300), last])
    assert lead == pytest.approx(0.2 / 1.1, abs=0.04) and deviation < 0.04


@pytest.mark.parametrize(("mean", "low", "high"), [(1.75, 0.8, 1), (1.05, 0, 0.1)])
def test_a_new_model_gets_the_traffic_only_if_it_is_better(mean, low, high):
    """25% better or worse than the best."""
    means = {"low": 1, "high": 1.4, "new": mean}
    shares = shares_of_a_new_model(10, means, 9000, 9000, SECOND, seed=1000)
    assert (shares[:, 0] > 0.3).all()
    assert ((low < shares[:, -1]) & (shares[:, -1] < high)).all()


@pytest.mark.parametrize("prebid", [True, False])
def test_the_limit_is_on_a_running_set_and_not_on_all_names(prebid):
    count, names = 64 if prebid else 8, ["a", *(f"m{n:03}" for n in range(200))]
    history = [
        Stage(dict.fromkeys(("a", *names[n : n + count - 1]), 1), 1500) for n in range(1, 110, 7)
    ]
    log = simulate(rng(), history, step=MINUTE, stale=10 * prebid)
    found = learned({"p": log}, replace(FORECAST, delay=timedelta(minutes=10)), prebid)
    assert not found["rejected"] and sum(r["auctions"] for r in found["lift"]) == len(log.files)
    assert found["selection"][0]["algorithms"] == [*history[-1].weights]


def test_a_column_of_ids_taken_for_the_algorithm_is_rejected():
    rows = as_table(simulate(rng(), [Stage(even("a", "b"), 300)], step=SECOND))
    rejected = Selector(FORECAST).learn([row | {"algorithm": row["auction_id"]} for row in rows])
    assert len(rejected) > 200 and {row["reason"][:23] for row in rejected} == {
        "more than 64 algorithms"
    }
    assert rejected[-1]["row"]["algorithm"] == str(rejected[-1]["position"] - 1)


def test_wrong_shares_do_not_make_a_phase_of_every_subset():
    names = "abcdefghijklmnop"
    log = simulate(rng(), [Stage(even(*names), 20_000)], step=SECOND)
    log = log._replace(shares=np.where(rng().random(20_000) < 0.9, 0.5, 0.25))
    log.drawn[rng().random(20_000) < 0.7], log.drawn[::2] = "a", "b"
    found = learned({"p": log}, FORECAST, prebid=False, cuts=(0.01, 0.5))
    (lift,) = found["lift"]
    assert not found["rejected"] and 1 < len([*fastavro.reader(io.BytesIO(lift["phases"]))]) < 300


def test_shares_that_move_do_not_change_a_tables_running_set():
    """The latest shares of two of three often add up to 1 by chance."""
    random = rng()
    splits = [(90 + n, 8 - n, 2) for n in random.integers(0, 5, 600)]
    history = [Stage(dict(zip("abc", split, strict=True)), 20) for split in splits]
    run = replace(FORECAST, algorithms=("a", "b", "c"))
    lifts = learned({"p": simulate(random, history)}, run, prebid=False)["lift"]
    assert {(tuple(r["algorithms"]), r["phases"]) for r in lifts} == {(("a", "b", "c"), b"")}


def test_a_selector_follows_each_publishers_own_algorithms_through_saves():
    history = [
        Stage(even("a", "b"), 500),
        Stage(even("a", "b", "ml@1"), 900),
        Stage(even("a", "ml@2"), 600),
    ]
    means, selector = {"ml@1": 2, "ml@2": 2}, Selector(replace(FORECAST, aliases={"ml": "ML@*"}))
    rows = as_table(simulate(rng(), history, means, SECOND))
    others = as_table(simulate(rng(), [Stage(even("y", "x"), 2000)], {"y": 2}, SECOND), "q")
    seen = []
    for end in (500, 1400, 2000):
        start = {500: 0, 1400: 500, 2000: 1400}[end]
        assert not selector.learn(rows[start:end] + others[start:end])
        selector, now = Selector.load(selector.save()), rows[end - 1]["timestamp"]
        seen.append([*selector.shares("p", now)])
    assert seen == [["a", "b"], ["a", "b", "ml"], ["a", "ml"]]
    assert selector.shares("p", now) == {"a": 0.02, "ml": 0.98}
    assert (selector.select("p", now), selector.shares("q", now)) == ("ml", {"x": 0.02, "y": 0.98})


def test_a_long_delay_queue_in_its_cells_survives_a_change(monkeypatch):
    history = [Stage(even("a", "b", "c"), 6000), Stage(even("d", "b"), 6000)]
    log = simulate(rng(), history, {"c": 2, "b": 1.5}, SECOND)
    run = replace(FORECAST, delay=timedelta(seconds=5000), decisions="all")
    key, rows = Key(run), as_table(log)
    for start in range(0, len(rows), 1000):
        key.give(rows[start : start + 1000])
        key.advance(int(log.timestamps[start + 999]) + SECOND)
    whole = learned({"p": log._replace(shares=log.shares.round(4))}, run, prebid=False)
    served = [
        [(d["timestamp"], d["algorithm"]) for d in ds]
        for ds in (key.records("decisions"), whole["decisions"])
    ]
    assert sum(key.cells[f"flight_{n}"].written for n in range(6)) and served[0] == served[1]
    assert served[0][-1] == (to_datetime(int(log.timestamps[-1])), "b")
