"""The engine, with no Beam. Every policy in POLICIES is put through the first few of these."""

from collections import defaultdict
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftbi.engine import learning, ordering, policies
from ftbi.engine.learning import engine_for
from ftbi.engine.rows import Rows
from ftbi.runtime.serialization import from_parts, join_parts, split_parts, to_parts
from ftbi.schemas import InputError, Settings
from ftbi.schemas.chunks import Columns, packed_draws
from ftbi.schemas.records import SHARE_SCALE
from ftbi.schemas.settings import POLICIES
from ftbi.schemas.times import HOUR
from tests.support.keyed import records_of

NAMES = ("a", "b", "c")
every_policy = pytest.mark.parametrize("policy", POLICIES)
runs = st.builds(
    Settings,
    algorithms=st.just(NAMES),
    reset=st.sampled_from(["day", "never"]),
    timezone=st.sampled_from(["UTC", "Asia/Kolkata"]),
    delay=st.sampled_from([timedelta(minutes=m) for m in (0, 1, 90)]),
    decisions=st.just("all"),
    split=st.booleans(),
)
few = settings(max_examples=25)


def simulated(seed, count, split=False, publishers=("p", "q", "r")):
    rng = np.random.default_rng(seed)
    times, values = (
        np.sort(rng.integers(0, 900, count)) * HOUR // 12,
        rng.integers(0, 5, (count, 3)),
    )
    if split:
        drawn = rng.integers(0, 3, count)
        estimates, shares = values[np.arange(count), drawn], 0 * drawn + SHARE_SCALE // 3
        values = np.column_stack([estimates, packed_draws(drawn, -1), shares, 0 * drawn])
    groups = rng.integers(0, len(publishers), count)
    return Columns(
        "s", [*publishers], groups, np.zeros(count + 1, int), b"", times, np.arange(count), values
    )


def learned(columns, run, cuts=(), separately=False):
    """Every record. State is saved and restored at each cut. `separately`: by publisher."""
    packed = defaultdict(bytes)
    for name, chunk in (pair for some in columns for pair in some.chunks()):
        packed[name] += chunk.rows
    engine, states, outputs = engine_for(run), {}, []
    for some in [{name: rows} for name, rows in packed.items()] if separately else [packed]:
        rows = Rows.of(some, run)
        parts = np.digitize(rows.timestamps, sorted(cuts))
        for part in np.unique(parts):
            outputs += engine.learn(rows.where(parts == part), states)
            states = {
                n: from_parts(split_parts(join_parts(to_parts(m)))) for n, m in states.items()
            }
    outputs += engine.running_lifts(states)
    return {
        kind: sorted(records_of(outputs, kind), key=lambda record: record.get("publisher", ""))
        for kind in ("decisions", "lift", "rejected")
    }


@every_policy
@few
@given(st.integers(0, 99), st.lists(st.integers(0, 75 * HOUR), max_size=12), runs)
def test_chunks_and_saved_state_change_no_record(policy, seed, cuts, run):
    columns, run = [simulated(seed, 700, run.split)], replace(run, policy=policy)
    whole = learned(columns, run)
    assert len(whole["decisions"]) == 700 and len(whole["lift"]) >= 12
    assert learned(columns, run, cuts) == whole


@every_policy
@few
@given(st.integers(0, 99), runs)
def test_publishers_that_share_a_call_share_nothing_else(policy, seed, run):
    columns, run = [simulated(seed, 400, run.split)], replace(run, policy=policy)
    assert learned(columns, run, [30 * HOUR], separately=True) == learned(columns, run, [30 * HOUR])


@every_policy
@few
@given(st.integers(0, 99), st.integers(0, 299), runs)
def test_a_choice_ignores_its_own_and_later_auctions_and_those_within_the_delay(
    policy, seed, at, run
):
    run, columns = replace(run, policy=policy), simulated(seed, 300, run.split, ["p"])
    unknown = np.arange(300) >= at
    if run.delay:
        unknown = columns.timestamps > columns.timestamps[at] - run.delay_micros
    others = simulated(seed + 1, 300, run.split).values
    changed = columns._replace(values=np.where(unknown[:, None], others, columns.values))
    before, after = (learned([some], run)["decisions"] for some in (columns, changed))
    assert before[: at + 1] == after[: at + 1]


@pytest.mark.parametrize("minutes", [0, 200])
def test_a_huge_publisher_is_learned_in_slices_with_the_same_result(monkeypatch, minutes):
    columns, run = (
        [simulated(0, 20_000)],
        Settings(algorithms=NAMES, delay=timedelta(minutes=minutes)),
    )
    whole = learned(columns, run)
    monkeypatch.setattr(ordering, "_MAX_SORT_ROWS", 2000)
    monkeypatch.setattr(learning, "_STEP", 231)
    assert learned(columns, run) == whole
    monkeypatch.setattr(policies, "_MIN_AUCTIONS_FOR_THREAD", 0)
    assert learned(columns, run) == whole


def test_an_absent_algorithm_earns_as_the_incumbent_and_is_not_served():
    columns, run = (
        simulated(0, 600, publishers=["p"]),
        Settings(algorithms=NAMES, reset="never", decisions="all"),
    )
    columns.values[:, 2] += 3
    columns.values[300:, 2] = columns.values[300:, 0]
    early = np.arange(600) < 300
    halves = (
        columns._replace(groups=np.where(early, 0, -1)),
        columns._replace(groups=np.where(early, -1, 0), absent=(2,)),
    )
    ours, unmarked = learned(halves, run, [20 * HOUR, 50 * HOUR]), learned([columns], run)
    served, otherwise = ([d["algorithm"] for d in found["decisions"]] for found in (ours, unmarked))
    assert "c" in otherwise[300:]
    assert served == otherwise[:300] + [name.replace("c", "a") for name in otherwise[300:]]
    for name in ("revenue_ftbi_micros", "revenue_ftl_micros", "algorithm_micros"):
        assert [lift[name] for lift in ours["lift"]] == [lift[name] for lift in unmarked["lift"]]
    absences = [lift["absences"] for lift in ours["lift"]]
    assert absences[0] == [] and absences[1][:6] == [0] * 6
    assert (absences[1][7], absences[-1][8]) == (columns.timestamps[300], columns.timestamps[-1])
    assert sum(some[6] for some in absences[1:]) == 300


def with_ids(ids, values):
    zeros, ends = np.zeros(len(ids), int), np.cumsum([0, *map(len, ids)])
    return Columns(
        "s", ["p"], zeros, ends, b"".join(ids), zeros, np.arange(len(ids)), np.array(values)
    )


def test_an_auctions_ad_units_are_added_up_and_only_a_repeated_unit_is_a_duplicate():
    ids = [b"1\xfftop", b"10\xfftop", b"1\xffside", b"1\xfftop", b"1\xffside", b"1\xffside"]
    values = [[1, 2], [16, 32], [4, 8], [1, 2], [5, 8], [5, 8]]
    found = learned([with_ids(ids, values)], Settings(decisions="all"))
    (lift,) = found["lift"]
    assert [decision["auction_id"] for decision in found["decisions"]] == ["1", "10"]
    assert (lift["auctions"], lift["ad_unit_rows"], lift["duplicates"]) == (2, 1, 1)
    assert lift["algorithm_micros"] == [21, 42]
    assert [(row["position"], row["row"]["ad_unit"]) for row in found["rejected"]] == [
        (4, "side"),
        (5, "side"),
    ]


def test_ad_units_that_disagree_on_the_draw_or_add_up_past_the_limit_are_rejected():
    half = SHARE_SCALE // 2
    split = with_ids(
        [b"1\xffa", b"1\xffb", b"1\xffc"], [[2, 0, 0, half], [0, 4, 1, half], [8, 0, 0, half]]
    )
    found = learned([split], Settings(split=True))
    assert found["lift"][0]["algorithm_micros"] == [10, 0]
    assert [row["position"] for row in found["rejected"]] == [1]
    huge = with_ids([b"1\xff%d" % n for n in range(20_000)], [[10**15, 0]] * 20_000)
    found = learned([huge], Settings())
    assert (found["lift"], len(found["rejected"])) == ([], 20_000)


def test_newer_state_is_refused():
    with pytest.raises(InputError, match="newer format 3"):
        split_parts((-3).to_bytes(8, "little", signed=True) + join_parts({})[8:])
