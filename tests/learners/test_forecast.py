"""The forecast policy. test_engine.py also holds it to causality, chunking and saved state."""

import json
import math
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numba
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from ftbi import InputError, Selector, Settings
from ftbi.connectors.results.folder import Run
from ftbi.engine.shares import next_day, shares_of
from ftbi.experiments.auctions import FIRST_DAY
from ftbi.experiments.split_markets import Market, run_closed_loop, selector_chooser
from ftbi.kernels.simd import WIDTH, exp, get, log, put
from ftbi.learners.forecast import filters
from ftbi.learners.local_time import minute_of_day, offsets_of
from ftbi.runtime.heartbeats import Heartbeats
from ftbi.runtime.triggers import PunctuatedTrigger
from ftbi.schemas.times import DAY, HOUR, MINUTE, to_datetime, to_micros
from tests.support.keyed import Key, as_split
from tests.support.logs import START, auctions, ftbi, read_csv, records, replay, write_csv
from tests.support.simulations.markets import as_table, at, market

SPLIT = Settings(policy="forecast", split=True)
PAIRS = Settings(policy="forecast")


def trained(settings, *parts):
    selector = Selector(settings)
    for times, revenue in parts:
        assert selector.learn(as_table(times, revenue, settings.split)) == []
    return selector


def by_night(times):
    return np.where(times % DAY < 12 * HOUR, 0.3, -0.3)


def test_vectors_exp_and_log():
    @numba.njit
    def both(table):
        put(table, 1, exp(get(table, 0)))
        put(table, 2, log(get(table, 1)))

    table = np.zeros((3, WIDTH))
    table[0] = [-699, -80.3, -3, -0.35, -1e-9, 0, 1e-9, 0.34, 0.35, 0.7, 1, 2.5, 17, 99, 400, 699]
    both(table)
    assert table[1] == pytest.approx(np.exp(table[0]), rel=1e-9)
    assert table[2] == pytest.approx(table[0], abs=1e-9)


def test_the_bank_is_a_textbook_kalman_filter_for_each_model():
    rng, bank, scratch = np.random.default_rng(0), filters.PRIOR_BANK.copy(), np.empty((10, WIDTH))
    priors, scores = filters._PRIORS.T, filters._FILTERS[3].copy()
    states = np.column_stack([filters._FILTERS[0] * HOUR, np.full((WIDTH, 9), filters.FADE)])
    means, covariances = np.zeros((WIDTH, 10)), priors[:, :, None] * np.eye(10)

    def moved(elapsed):
        kept = np.exp(-elapsed / states)
        fresh = (priors * (1 - kept**2))[:, :, None] * np.eye(10)
        return means * kept, covariances * kept[:, :, None] * kept[:, None] + fresh

    for _ in range(300):
        elapsed, minute = int(rng.exponential(HOUR)), int(rng.integers(1440))
        lead, noise, waves = rng.normal(0.1, 0.2), rng.uniform(0.001, 0.1), filters.WAVES[minute]
        filters.observe(bank, scratch, elapsed, filters.WAVES[minute], lead, noise)
        means, covariances = moved(elapsed)
        gains, errors = covariances @ waves, lead - means @ waves
        variances = gains @ waves + noise
        means = means + gains * (errors / variances)[:, None]
        covariances = covariances - gains[:, :, None] * gains[:, None] / variances[:, None, None]
        fit = -(errors**2 / variances + np.log(variances)) / 2
        scores = scores * math.exp(-elapsed / (30 * DAY)) + fit
        scores = np.maximum(scores - scores.max(), -16)
    weights, found = np.exp(scores - scores.max()), np.zeros(4)
    filters.predict(bank, 2 * HOUR, filters.WAVES[77], found)
    (means, covariances), waves = moved(2 * HOUR), filters.WAVES[77]
    lead = np.average(means @ waves, weights=weights)
    spread = np.average(covariances @ waves @ waves + (means @ waves - lead) ** 2, weights=weights)
    assert (found[:3].sum(), found[3]) == pytest.approx((lead, spread), rel=1e-6)


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"])
def test_the_time_of_day_is_the_zones(zone):
    for moment in range(FIRST_DAY, FIRST_DAY + 400 * DAY, 211 * MINUTE):
        local = to_datetime(moment, zone)
        assert minute_of_day(offsets_of(zone), moment) == 60 * local.hour + local.minute


@pytest.mark.parametrize(
    ("kind", "least"),
    [
        (Market(3000), 0.8),
        (Market(3000, 2, True), 0.62),
        (Market(9000, 2, True, (0.8, 0.6, 0.4)), 0.4),
    ],
)
def test_a_closed_loop_with_hourly_fetches_earns_most_of_what_can_be(kind, least):
    rng, names = np.random.default_rng(11), ("a", "b", "c")[: len(kind.fills)]
    chooser = selector_chooser(replace(SPLIT, algorithms=names))
    assert run_closed_loop(rng, kind.simulate(rng, 14), chooser, HOUR) > least


@pytest.mark.parametrize("settings", [SPLIT, PAIRS])
def test_it_follows_the_daily_pattern_with_no_new_log(settings):
    selector = trained(settings, market(7, 3000, by_night))
    for day in (7, 9, 30):
        night, noon = at(24 * day + 6), at(24 * day + 18)
        assert (selector.select("p", night), selector.select("p", noon)) == ("a2", "a1")
        assert selector.shares("p", night)["a2"] > 0.8 and selector.shares("p", noon)["a1"] > 0.8
    assert selector.shares("p", at(174), at(175)) == {"a1": 0.02, "a2": 0.98}
    assert selector.shares("p", at(178), at(190))["a1"] > 0.9  # The period counts, not its start.
    assert selector.shares("other", at(174)) == {"a1": 0.5, "a2": 0.5}


def test_the_pattern_follows_local_time_through_a_day_of_23_hours():
    zone = ZoneInfo("America/New_York")

    def mornings(times):
        return np.array(
            [0.5 if to_datetime(t, zone.key).hour < 12 else -0.5 for t in times.tolist()]
        )

    # The clocks go forward on day 62.
    selector = trained(replace(SPLIT, timezone=zone.key), market(9, 4000, mornings, first=54))
    assert selector.select("p", datetime(2026, 3, 12, 11, 30, tzinfo=zone)) == "a2"
    assert selector.select("p", datetime(2026, 3, 12, 12, 30, tzinfo=zone)) == "a1"


@pytest.mark.parametrize("settings", [SPLIT, PAIRS])
@pytest.mark.parametrize("where", [0, 1, 40, 9000])
def test_one_huge_auction_does_no_lasting_harm(settings, where):
    times, revenue = market(4, 3000, lambda _: 0.3)
    revenue[where] = (1e8, 1e8 * settings.split)
    assert trained(settings, (times, revenue)).shares("p", at(97))["a2"] == 0.98


@pytest.mark.parametrize("settings", [SPLIT, PAIRS])
def test_zero_revenue_negative_revenue_and_idle_weeks(settings):
    times, revenue = market(1, 2000, lambda _: 0.4)
    selector = trained(settings, (times, 0 * revenue))
    assert selector.shares("p", at(25))["a1"] == (0.5 if settings.split else 0.98)
    assert trained(settings, (times, -revenue)).shares("p", at(25))["a1"] > 0.9
    back = market(2, 3000, lambda _: -0.4, first=50)
    selector = trained(settings, (times, 0 * revenue), (times + DAY, revenue))
    assert selector.select("p", at(50 * 24)) == "a2"
    selector.learn(as_table(*back, settings.split))
    assert selector.shares("p", at(52 * 24))["a1"] > 0.9


@pytest.mark.parametrize("settings", [SPLIT, PAIRS])
def test_a_long_outage_of_all_revenue_does_no_lasting_harm(settings):
    times, revenue = market(8, 6000, lambda _: 0.2)
    revenue[6000:30_000] = 0
    assert trained(settings, (times, revenue)).shares("p", at(193))["a2"] > 0.9


def test_an_algorithm_that_rarely_sells_is_not_written_off_before_its_first_sales():
    """It earns twice as much, in 200 sales."""
    times, revenue = market(10, 20_000, lambda _: 0)
    revenue[:, 1] = 1000 * (np.random.default_rng(1).random(len(times)) < 2 / 1000)
    assert trained(SPLIT, (times, revenue)).shares("p", at(241))["a2"] > 0.6


@pytest.mark.parametrize(("count", "settings"), [(5, SPLIT), (5, PAIRS), (64, SPLIT)])
def test_many_algorithms(count, settings):
    times, _ = market(2, 500 * count, lambda _: 0)
    revenue = np.random.default_rng(2).exponential(
        1 + 0.6 * (np.arange(count) == 3), (len(times), count)
    )
    names = tuple(f"a{k + 1}" for k in range(count))
    selector = trained(replace(settings, algorithms=names), (times, revenue))
    shares = selector.shares("p", at(49))
    assert selector.select("p", at(49)) == "a4" and shares["a4"] > 0.7
    assert sum(shares.values()) == pytest.approx(1) and min(shares.values()) > 0


def test_auctions_that_had_no_rival_teach_nothing():
    times, revenue = market(1, 2000, lambda t: t % DAY / DAY)
    table, selector = as_table(times, revenue, True, drawn=np.ones(2000, int)), Selector(SPLIT)
    selector.learn(table.set_column(3, "share", pa.array(np.ones(2000))))
    assert selector.shares("p", at(24)) == {"a1": 0.5, "a2": 0.5}


def test_noise_is_counted_in_units_where_the_log_names_them():
    """Between equal algorithms, with users who differ much, it should seldom be sure."""
    sure = {True: 0, False: 0}
    for seed in range(30):
        rng = np.random.default_rng(seed)
        times, revenue = market(1, 3000, lambda _: 0, seed)
        users = rng.integers(0, 60, 3000)
        revenue, drawn = (
            revenue * rng.lognormal(0, 1, 60)[users, None],
            rng.integers(0, 2, 60)[users],
        )
        for named in sure:
            selector, column = Selector(SPLIT), {"split_unit": users} if named else {}
            selector.learn(as_table(times, revenue, True, drawn=drawn, **column))
            sure[named] += max(selector.shares("p", at(24)).values()) == 0.98
    assert sure[True] <= 10 and sure[False] >= 20


@pytest.mark.parametrize("delay", [0, 600])
def test_it_gains_nothing_in_pure_noise(tmp_path, delay):
    times, revenue = market(5, 20_000, lambda _: 0)
    pyarrow.parquet.write_table(as_table(times, revenue, False), log := tmp_path / "log.parquet")
    assert (
        ftbi("replay", log, "--out", tmp_path / "out", "--policy=forecast", f"--delay={delay}s")
        == 0
    )
    earned = sum(float(row["revenue_forecast"]) for row in read_csv(tmp_path / "out/lift.csv"))
    noise = np.sqrt((np.diff(revenue) ** 2).sum()) / 2
    assert abs(earned - revenue.sum() / 2) < 2.5 * noise


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("delay", [0, 5])
def test_a_replay_a_stream_and_a_selector_agree_and_the_baselines_are_unchanged(
    tmp_path, split, delay
):
    rows = sorted(auctions(700, step=300), key=lambda r: (r["timestamp"], r["auction_id"]))
    rows += [row | {"timestamp": row["timestamp"] + timedelta(200)} for row in rows[:100]]
    rows = as_split(rows) if split else rows
    options = "--algorithms=a1,a2", f"--delay={delay}h", "--timezone=Asia/Kolkata"
    ours = replay(tmp_path / "a", rows, *options, "--policy=forecast", "--decisions=all")
    never = replay(
        tmp_path / "b", rows, *options, "--policy=forecast", "--decisions=all", "--reset=never"
    )
    usual = replay(tmp_path / "c", rows, *options)
    served, unreset = (
        {
            d["auction_id"] + str(d["timestamp"]): (d["algorithm"], d["forecast"])
            for d in records(out, "decisions")
        }
        for out in (ours, never)
    )
    assert served == unreset and {name for name, _ in served.values()} == {"a1", "a2"}
    for row, same in zip(read_csv(ours / "lift.csv"), read_csv(usual / "lift.csv"), strict=True):
        assert all(row[name] == same[name] for name in same if name.startswith("revenue"))

    selector = Selector(settings := replace(Run(ours).settings, decisions="switches"))
    for i, row in enumerate(rows):
        if i % 3 == 0:
            chosen = selector.select(row["publisher"], row["timestamp"])
            assert chosen == served[row["auction_id"] + str(row["timestamp"])][0]
        selector.learn([row])
        selector = selector if i % 97 else Selector.load(selector.save())
    moment = rows[-1]["timestamp"] + timedelta(hours=7)
    for name, selection in Run(ours).selections().items():
        shares = shares_of(selection, settings, to_micros(moment), to_micros(moment) + HOUR)
        assert [*selector.shares(name, moment, moment + timedelta(hours=1)).values()] == shares

    key, own = Key(Run(ours).settings, name="007"), [r for r in rows if r["publisher"] == "007"]
    for start in range(0, len(own), 7):
        key.advance(to_micros(own[start]["timestamp"]))
        key = key if start % 5 else restarted(key)
        key.give(own[start : start + 7])
    key.advance(to_micros(moment) + 2 * DAY)
    assert key.records("decisions") == [
        d for d in records(ours, "decisions") if d["publisher"] == "007"
    ]
    assert key.records("selection")[-1] == Run(ours).selections()["007"]


def restarted(key):
    again = Key(key.settings, key.trigger, json.loads(json.dumps(key.saved())), key.name)
    again.outputs, again.given = key.outputs, key.given
    return again


def test_a_stream_in_a_folder_writes_the_replays_forecasts_and_hourly_decisions(tmp_path):
    rows = as_split(auctions(900, step=150))
    options = "--algorithms=a1,a2", "--policy=forecast", "--delay=10m"
    for half in (rows[:400], rows[400:]):
        write_csv(tmp_path / f"in/{len(half)}.csv", half)
        streaming = "--from", tmp_path / "in", "--to", tmp_path / "live", "--stop-after-idle=1s"
        assert ftbi("stream", *streaming, "--lateness=10m", *options) == 0
    replayed, live = replay(tmp_path, rows, *options), tmp_path / "live"
    assert (live / "lift.csv").read_text() == (replayed / "lift.csv").read_text()
    ours, theirs = (
        {n: s["forecast"] for n, s in Run(f).selections().items()} for f in (live, replayed)
    )
    assert ours == theirs and len(ours) == 3 and all(ours.values())
    hours = {(row["publisher"], to_micros(row["timestamp"]) // HOUR) for row in rows}
    for folder in (live, replayed):
        noted = records(folder, "decisions")
        assert {(d["publisher"], to_micros(d["timestamp"]) // HOUR) for d in noted} == hours


def test_state_is_bounded_and_expires_after_its_ttl():
    key, sizes = Key(replace(PAIRS, delay=timedelta(hours=1))), []
    for day in range(6):
        rows = auctions(300, day, ["p"], step=20)
        key.give([row | {"timestamp": row["timestamp"] + timedelta(day)} for row in rows])
        key.advance(to_micros(START) + day * DAY + 20 * HOUR)
        sizes.append(len(key.cells["policy"].read()))
    assert len(set(sizes)) == 1 and sizes[0] < 16_000
    key.advance(to_micros(START) + 90 * DAY)
    assert key.cells["policy"] and not key.cells["weights"]
    key.advance(to_micros(START) + 120 * DAY)
    assert not any(key.cells.values()) and key.timer is None


@pytest.mark.parametrize("restart_on", [None, 40])
def test_a_local_stream_expires_state_even_after_a_restart(restart_on):
    key, heartbeats, now = Key(PAIRS, PunctuatedTrigger()), Heartbeats(PAIRS), to_micros(START)
    key.give(auctions(30, publishers=["p"]), now)
    heartbeats.track("p", now, now + HOUR)
    for day in range(1, 93):
        for _, chunk in heartbeats.punctuate([], now + day * DAY):
            key.receive(chunk)
            key.advance(now)
        assert bool(key.cells["policy"]) == (day <= 90)
        if day == restart_on:
            (heartbeats := Heartbeats(PAIRS)).track_restored(key.snapshot())
    assert not any(key.cells.values()) and not heartbeats.pop_due(2**62)


def test_state_expires_ninety_days_after_the_last_outcome_would_have_arrived():
    key = Key(replace(PAIRS, delay=timedelta(hours=1)))
    key.give(rows := auctions(30, publishers=["p"]))
    key.advance((expiry := to_micros(rows[-1]["timestamp"]) + HOUR + 90 * DAY) - 1)
    assert key.cells["policy"]
    key.advance(expiry)
    assert not key.cells["policy"]


def test_a_selector_expires_idle_publishers_but_not_for_one_bad_clock():
    selector, rows = Selector(PAIRS), auctions(600, publishers=[*map(str, range(60))])
    selector.learn(rows)
    size = len(selector.save())
    selector.learn([rows[0] | {"publisher": "odd", "timestamp": datetime(2090, 1, 1, tzinfo=UTC)}])
    assert len(selector.save()) >= size
    selector = Selector.load(selector.save())
    selector.learn(
        [row | {"publisher": "1", "timestamp": START + timedelta(100)} for row in rows[:5]]
    )
    assert len(selector.save()) < size / 10
    assert selector.shares("2", START + timedelta(100)) == {"a1": 0.5, "a2": 0.5}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forecast")
    pyarrow.parquet.write_table(as_table(*market(7, 4000, by_night), True), folder / "log.parquet")
    options = "--out", folder / "run", "--algorithms=a1,a2", "--policy=forecast"
    assert ftbi("replay", folder / "log.parquet", *options) == 0
    return folder / "run"


def test_explain_shows_the_lead_its_probability_and_the_deciding_component(simulated, capsys):
    capsys.readouterr()
    assert ftbi("explain", simulated, "--publisher=p", "--at", at(6 * 24 + 6.5).isoformat()) == 0
    printed = capsys.readouterr().out
    assert "was served a2" in printed and "At 2026-01-11 06:00:" in printed
    assert (
        "% more than a1" in printed
        and re.search(r"9\d% sure", printed)
        and "the usual pattern" in printed
    )
    assert ftbi("explain", simulated, "--publisher=p", "--at", at(8 * 24 + 18).isoformat()) == 0
    ahead, past, *_ = capsys.readouterr().out.splitlines()
    assert "a floors file would give a1 98%, a2 2%" in ahead
    assert past.startswith("At the end of the log, p was served")


def test_the_record_alone_gives_the_next_day_and_explore_overrides_it(simulated):
    selection = Run(simulated).selections()["p"]
    day = next_day(selection, SPLIT)
    assert day.starts[1] == FIRST_DAY + 7 * DAY and len(json.dumps(selection["forecast"])) < 3000
    assert day.leads[2:12, 1].mean() == pytest.approx(0.3, abs=0.1)
    assert day.leads[14:24, 1].mean() == pytest.approx(-0.3, abs=0.1)
    assert (day.margins[:, 1] < 0.1).all() and day.shares[7].tolist() == [0.02, 0.98]
    assert shares_of(selection, SPLIT, day.starts[7], day.starts[8], 0.25) == [0.25, 0.75]
    selection["forecast"]["version"] = 2
    with pytest.raises(InputError, match="newer format 2"):
        next_day(selection, SPLIT)


def test_simulate_makes_a_split_with_a_daily_pattern(tmp_path, capsys):
    for _ in range(2):
        assert ftbi("simulate", "--split", "--auctions=120000", "--out", tmp_path / "log.avro") == 0
    command = capsys.readouterr().out.split("Next: ftbi ")[-1].split()
    assert ftbi(*command[:-1], tmp_path / "run") == 0
    leads = next_day(Run(tmp_path / "run").selections()["simulated-2"], SPLIT).leads[:, 1]
    assert leads.min() < -0.08 and leads.max() > 0.08


@pytest.mark.parametrize(
    ("log", "options", "points"),
    [
        ("ipinyou-week.csv", ["--timezone=Asia/Shanghai", "--delay=600s"], 1),
        ("household-pairs.csv.gz", ["--reset=never", "--delay=6h"], 20),
    ],
)
def test_on_public_data_it_is_ahead_of_the_best_other_policy(
    public_data, tmp_path, log, options, points
):
    assert ftbi("replay", public_data / log, "--out", tmp_path, "--policy=forecast", *options) == 0
    rows = read_csv(tmp_path / "lift.csv")
    ours, *others = (
        sum(float(row[f"revenue_{name}"]) for row in rows)
        for name in ("forecast", "ftl", "ftbi", "auto")
    )
    assert 100 * (ours - max(others)) / others[0] > points
