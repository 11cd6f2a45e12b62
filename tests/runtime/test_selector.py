"""`ftbi.Selector`, held to the replay's choices."""

import random
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ftbi import InputError, Selector, Settings
from tests.support.keyed import as_split
from tests.support.logs import START, auctions, read_csv, records, replay

ROWS = auctions(500, step=150)
MINUTE = timedelta(minutes=1)


def in_order(rows):
    return sorted(rows, key=lambda row: (row["timestamp"], row["auction_id"]))


def answers(selector, rows):
    """What it would serve each publisher, now and for some time to come."""
    last = max(row["timestamp"] for row in rows)
    return [
        selector.select(name, last + n * MINUTE)
        for name in sorted({row["publisher"] for row in rows})
        for n in (0, 3, 11, 29, 2000)
    ]


def learned(rows, settings=None):
    selector = Selector(settings)
    assert selector.learn(rows) == []
    return selector


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        (Settings(), []),
        (Settings(policy="auto", reset="never"), ["--policy", "auto", "--reset", "never"]),
        (
            Settings(delay=20 * MINUTE, timezone="Asia/Kolkata"),
            ["--delay", "20m", "--timezone", "Asia/Kolkata"],
        ),
        (
            Settings(split=True, delay=5 * MINUTE, reset="never"),
            ["--algorithms", "a1,a2", "--delay", "5m", "--reset", "never"],
        ),
    ],
)
def test_each_auction_is_served_what_the_replay_served_it(tmp_path, settings, options):
    rows = as_split(ROWS) if settings.split else ROWS
    out = replay(tmp_path, rows, "--decisions", "all", *options)
    served = {d["auction_id"]: d["algorithm"] for d in records(out, "decisions")}
    selector, ours = Selector(settings), {}
    for i, row in enumerate(in_order(rows)):
        ours[row["auction_id"]] = selector.select(row["publisher"], row["timestamp"])
        assert selector.learn([row]) == []
        selector = Selector.load(selector.save()) if i % 37 == 0 else selector
    assert ours == served and len(set(served.values())) == 2
    last = {row["publisher"]: row["timestamp"] for row in rows}
    assert {name: selector.select(name, at + settings.delay) for name, at in last.items()} == {
        line["publisher"]: line["selected"] for line in read_csv(out / "publishers.csv")
    }


@pytest.mark.parametrize("seed", range(6))
def test_calls_and_saves_change_nothing_even_inside_a_timestamp(seed):
    rng, settings = random.Random(seed), Settings(reset="never", delay=seed % 2 * 12 * MINUTE)
    # Dozens of auctions share each timestamp; some come twice, and some with other amounts.
    rows = [row | {"timestamp": START + i // 60 * 5 * MINUTE} for i, row in enumerate(ROWS)]
    rows += rows[::9] + [row | {"revenue_a1": rng.choice([-1, 9])} for row in rows[1::27]]
    rng.shuffle(rows)
    rows.sort(key=lambda row: row["timestamp"])
    selector, start, rejected = Selector(settings), 0, []
    while start < len(rows):
        call = rows[start : (start := start + rng.randint(1, 70))]
        rejected += selector.learn(rng.sample(call, len(call)))
        selector = Selector.load(selector.save()) if rng.random() < 0.4 else selector
        at_once = Selector(settings)
        assert len(at_once.learn(rows[:start])) == len(rejected)
        assert answers(selector, rows[:start]) == answers(at_once, rows[:start])
    assert len(rejected) == 19


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


FORMS = {
    "an Arrow table": pa.Table.from_pylist,
    "a record batch": pa.RecordBatch.from_pylist,
    "a data frame": pd.DataFrame,
    "a frame indexed by time": lambda rows: pd.DataFrame(rows).set_index("timestamp"),
    "a frame of categories": lambda rows: pd.DataFrame(rows).astype({"publisher": "category"}),
    "a frame with a mixed column": lambda rows: pd.DataFrame(rows).assign(
        note=[[1], "x", 2.5, None] * (len(rows) // 4)
    ),
    "lists": columns,
    "arrays": lambda rows: (
        {name: np.array(cells) for name, cells in columns(rows).items()}
        | {"timestamp": np.array([r["timestamp"].replace(tzinfo=None) for r in rows], "M8[s]")}
    ),
    "lists of mixed types": lambda rows: (
        columns(rows)
        | {
            "timestamp": [
                (t, t.isoformat(), t.timestamp())[i % 3]
                for i, t in enumerate(columns(rows)["timestamp"])
            ],
            "revenue_a1": [
                (str, Decimal, np.float32)[i % 3](r["revenue_a1"]) for i, r in enumerate(rows)
            ],
        }
    ),
    "named tuples": lambda rows: pd.DataFrame(rows).itertuples(index=False),
    "a generator": iter,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_rows_is_learned_alike(form):
    assert learned(FORMS[form](ROWS)).save() == learned(ROWS).save()


@pytest.mark.parametrize("form", [list, columns, pd.DataFrame, pa.Table.from_pylist])
def test_bad_rows_are_returned_with_reasons_and_not_learned(form):
    good = [row | {"publisher": 1012.0} for row in auctions(40)]
    selector, last = learned(good[:20]), good[-1]
    bad = [
        last | {"publisher": float("nan")},
        last | {"timestamp": None},
        last | {"revenue_a2": float("inf")},
        last | {"timestamp": START - MINUTE},
        last | {"revenue_a1": 99.0},
    ]
    rejected = selector.learn(form(bad + good[20:]))
    assert [(row["source"], row["position"]) for row in rejected] == [
        ("call 2", n) for n in range(1, 6)
    ]
    assert [row["reason"].partition(",")[0] for row in rejected] == [
        *("publisher is missing", "timestamp is missing", "revenue_a2 is not finite", "late"),
        "another row has this publisher",
    ]
    assert selector.select("1012", last["timestamp"]) == learned(good).select(
        1012, last["timestamp"]
    )
    assert selector.shares("nan", START) == {"a1": 0.5, "a2": 0.5}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pa.Table.from_pylist(ROWS).drop_columns("revenue_a2"), "no revenue_a2 column"),
        ([{"publisher": "p", "revenue_a1": 1, "revenue_a2": 1}] * 3, "no timestamp column"),
        (columns(ROWS) | {"revenue_a1": [1]}, "differ in length"),
        (columns(ROWS) | {"publisher": "p"}, "one value for each auction"),
        ([r | {"currency": ("USD", "JPY")[i % 2]} for i, r in enumerate(ROWS)], "JPY and USD"),
        (ROWS[0], "put a single auction in a list"),
        ("log.csv", "got str"),
    ],
)
def test_auctions_that_cannot_be_used_are_refused_once_and_whole(given, message):
    selector = Selector()
    with pytest.raises(InputError, match=message):
        selector.learn(given)
    assert selector.save() == Selector().save()


@pytest.mark.parametrize("nothing", [[], {}, pd.DataFrame(), pa.Table.from_pylist(ROWS)[:0]])
def test_no_auctions_is_no_error(nothing):
    assert Selector().learn(nothing) == []


def test_the_currency_survives_a_save():
    dollars = [row | {"currency": "usd"} for row in ROWS[:50]]
    yen = [row | {"currency": "JPY"} for row in ROWS[50:53]]
    for selector in (Selector.load(learned(dollars).save()), Selector(Settings(currency="usd"))):
        assert [row["reason"] for row in selector.learn(yen)] == ["the currency is not USD"] * 3


def test_shares():
    names, ahead = ("a1", "a2", "a3"), {"revenue_a1": 0, "revenue_a2": 0, "revenue_a3": 1}
    selector = learned(
        [row | ahead for row in auctions(9, publishers=["p"], step=1)], Settings(algorithms=names)
    )
    assert selector.shares(" p ", START + MINUTE, START + 9 * MINUTE) == {
        "a1": 0.05,
        "a2": 0.05,
        "a3": 0.9,
    }
    assert selector.shares("unknown", START) == dict.fromkeys(names, 1 / 3)
    assert selector.select("unknown", START) == selector.select("p", START + timedelta(1)) == "a1"
    for at, until in (
        (datetime(2026, 1, 1), None),
        ("2026-01-01", None),
        (pd.NaT, None),
        (START, START - MINUTE),
    ):
        with pytest.raises(InputError):
            selector.shares("unknown", at, until)
    assert selector.select("p", datetime(9999, 1, 1, tzinfo=UTC)) == "a1"


def test_damaged_or_newer_bytes_get_a_clear_error():
    saved = learned(ROWS[:40]).save()
    flipped = (saved[:at] + bytes([saved[at] ^ 1]) + saved[at + 1 :] for at in range(len(saved)))
    for damaged in (*flipped, *(saved[:n] for n in range(len(saved))), saved + b"\0", "text", None):
        with pytest.raises(InputError, match=r"damaged|newer format"):
            Selector.load(damaged)
    with pytest.raises(InputError, match="newer format 3; upgrade"):
        Selector.load(saved.replace(b"\n\x02", b"\n\x03", 1))


def test_it_never_imports_beam_and_the_package_imports_nothing():
    program = """
import sys, ftbi
assert not {"numpy", "numba"} & sys.modules.keys()
from ftbi import *
from datetime import datetime, UTC
selector = Selector(Settings())
selector.learn([{"publisher": "p", "timestamp": "2026-01-05", "revenue_a1": 1, "revenue_a2": 2}])
Selector.load(selector.save()).shares("p", datetime.now(UTC))
assert not {"apache_beam", "confluent_kafka"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
