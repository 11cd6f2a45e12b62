"""What the report says was earned, its A/B table, its hours and its pools: the right values."""

import json
import shutil
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ftbi.connectors.results.folder import latest_lifts
from ftbi.reports.intervals import TOO_LITTLE, UNCLEAR, WORSE
from ftbi.reports.pools import pools_of
from ftbi.schemas.records import schema
from tests.support.logs import (
    START,
    auctions,
    ftbi,
    read_csv,
    records,
    replay,
    summary,
    without_details,
    write_csv,
)
from tests.support.simulations.trials import at_the_end, logs_of, scaled
from tests.support.streaming import STORED, assert_same_results, drained

THREE = "--algorithms", "a1,a2,a3"


def split_rows(count, seed=0, step=40, each=1):
    """Three algorithms whose shares move. Each `each` auctions in a row share a draw."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(count):
        if i % each == 0:
            shares = (0.5, 0.25, 0.25) if i < count / 2 else (0.2, 0.4, 0.4)
            k = rng.choice(3, p=shares)
        rows.append(
            {"publisher": "p", "timestamp": START + timedelta(seconds=step * i)}
            | {"algorithm": f"a{k + 1}", "share": shares[k]}
            | {"revenue": int(rng.integers(0, 5 + k)) / 4}
            | ({"split_unit": f"user-{i // each}"} if each > 1 else {})
        )
    return rows


def centred(rows):
    """Each auction's estimate of each algorithm, as docs/intervals.md defines it."""
    estimates, day = [], None
    for row in rows:
        if day != (day := row["timestamp"].date()):
            mean, count = 0.0, 0
        residual, count = row["revenue"] - mean, count + 1
        ran = np.array(["a1", "a2", "a3"]) == row["algorithm"]
        estimates.append(mean + ran * residual / row["share"])
        mean += residual / min(count, 512)
    return np.array(estimates)


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    rows = split_rows(4000)
    return rows, replay(tmp_path_factory.mktemp("split"), rows, *THREE)


def test_earned_and_its_lifts(split):
    rows, out = split
    (total,) = read_csv(out / "publishers.csv")
    for line in total, *read_csv(out / "lift.csv"):
        mine = [row for row in rows if line.get("day") in (None, str(row["timestamp"].date()))]
        earned, estimates = np.array([row["revenue"] for row in mine]), centred(mine)
        assert Decimal(line["earned"]) == Decimal(earned.sum())
        for name, baseline in (("incumbent", estimates[:, 0]), ("even", estimates.mean(axis=1))):
            lift = earned.sum() / baseline.sum() - 1
            assert float(line[f"earned_vs_{name}"]) == pytest.approx(lift, abs=1e-9)
            # At an end of the interval, the baseline is 1.96 standard errors from its estimate.
            error = np.linalg.norm(earned - baseline)
            ends = [earned.sum() / (baseline.sum() + z * error) - 1 for z in (1.959964, -1.959964)]
            found = [float(line[f"earned_vs_{name}_{end}"]) for end in ("low", "high")]
            assert found == pytest.approx(ends, abs=1e-7)
    assert total["earned_verdict"] == "better" and total["sample_ratio_mismatch"] == "false"
    assert summary(out)["earned"] == float(total["earned"]) and not summary(out)["warnings"]


def test_the_ab_table_of_a_split_is_weighted_by_inverse_shares(split):
    rows, out = split
    means = []
    for line in read_csv(out / "algorithms.csv"):
        ran = [row for row in rows if row["algorithm"] == line["algorithm"]]
        revenue, shares = np.array([(row["revenue"], row["share"]) for row in ran]).T
        means.append(np.average(revenue, weights=1 / shares))
        expected = {
            "auctions": len(ran),
            "traffic": len(ran) / len(rows),
            "revenue_per_thousand": 1000 * means[-1],
            "fill_rate": np.average(revenue > 0, weights=1 / shares),
        }
        assert {name: float(line[name]) for name in expected} == pytest.approx(expected)
    assert float(line["lift_vs_incumbent"]) == pytest.approx(means[2] / means[0] - 1)
    low, high = (float(line[f"lift_vs_incumbent_anytime_{end}"]) for end in ("low", "high"))
    assert 0 < low < 0.5 < high and line["verdict"] == "better"


def test_the_ab_table_and_the_hours_of_pairs(tmp_path):
    rows, zone = auctions(2500, publishers=["p"]), ZoneInfo("Asia/Kolkata")
    out = replay(tmp_path, rows, "--decisions", "all", "--timezone", zone.key)
    served = {d["auction_id"]: d["algorithm"] for d in records(out, "decisions")}
    a1, a2 = np.array([(row["revenue_a1"], row["revenue_a2"]) for row in rows]).T
    line, margin = read_csv(out / "algorithms.csv")[1], 1.959964 * np.linalg.norm(a2 - a1)
    expected = {
        "auctions": Counter(served.values())["a2"],
        "revenue_per_thousand": 1000 * a2.mean(),
        "fill_rate": (a2 > 0).mean(),
        "lift_vs_incumbent": a2.sum() / a1.sum() - 1,
        "lift_vs_incumbent_low": (a2.sum() - margin) / a1.sum() - 1,
    }
    assert {name: float(line[name]) for name in expected} == pytest.approx(expected, abs=1e-7)

    hours, found = {}, {}
    for row in rows:
        name = served[row["auction_id"]]
        sums = row[f"revenue_{name}"] * 1e6, row["revenue_a1"] * 1e6, name == "a1", name == "a2"
        hour = row["timestamp"].astimezone(zone).replace(minute=0, second=0)
        hours[hour] = np.add(hours.get(hour, 0), sums).tolist()
    for lift in records(out, "lift"):
        midnight = datetime.combine(lift["day"], datetime.min.time(), UTC)
        for minutes, *sums in np.reshape(lift["hours"], (-1, 5)).tolist():
            found[(midnight + timedelta(minutes=minutes)).astimezone(zone)] = sums
    assert found == hours


def test_a_share_of_one_is_earned_but_compares_nothing(tmp_path):
    rows = split_rows(1500, step=1)
    pinned = [
        row | {"timestamp": row["timestamp"] + timedelta(hours=1), "algorithm": "a3", "share": 1}
        for row in rows
    ]
    before, after = (
        summary(replay(tmp_path / str(len(some)), some, *THREE)) for some in (rows, rows + pinned)
    )
    assert after["earned"] == 2 * before["earned"]
    for name, figures in before["algorithms"].items():
        assert after["algorithms"][name]["revenue_per_thousand"] == figures["revenue_per_thousand"]
    assert after["lift_vs"]["incumbent"]["verdict"] == before["lift_vs"]["incumbent"]["verdict"]
    assert after["gain"] == before["gain"] and after["warnings"] == before["warnings"]


@pytest.mark.parametrize("named", [True, False])
def test_a_draw_for_each_user_in_a_replay_and_a_restarted_stream(tmp_path, capsys, named):
    rows = split_rows(6000, step=20, each=10)
    rows = [{k: v for k, v in row.items() if named or k != "split_unit"} for row in rows]
    out = replay(tmp_path, rows, *THREE)
    (line,), printed = read_csv(out / "publishers.csv"), capsys.readouterr().out
    assert float(line["lift_vs_even"]) > 0.3 and "cannot be estimated from this log" in printed
    assert (line["verdict"], line["lift_vs_even_low"]) == ("withheld", "")
    assert line["sample_ratio_mismatch"] == "false" and "try --policy forecast" in printed
    assert (line["earned_vs_incumbent_low"] != "") == named
    assert (line["advice"] == "mend the log") == ("Add a split_unit column" in printed) != named

    live = "stream", "--from", tmp_path / "in", "--to", tmp_path / "live", *THREE
    for part, some in enumerate((rows[:2505], rows[2505:])):
        write_csv(tmp_path / f"in/{part}.csv", some)
        assert drained(*live) == 0
    assert_same_results(tmp_path / "live", out)
    assert read_csv(tmp_path / "live/publishers.csv") == [line]


def test_three_algorithms_with_tiny_shares_that_move_raise_no_alarm(tmp_path):
    """A log gives only the drawn one's share, so the others' must not be taken as equal."""
    rng, publishers, each = np.random.default_rng(0), 300, 1000
    plans, count = np.array([(96, 2, 2), (2, 49, 49), (10, 2, 88)]) / 100, publishers * each
    shares = plans[rng.integers(0, 3, count // 250).repeat(250)]
    drawn = (rng.random((count, 1)) > shares.cumsum(axis=1)[:, :2]).sum(axis=1)
    columns = {
        "publisher": np.arange(count) // each,
        "timestamp": int(START.timestamp()) + np.arange(count) % each,
        "algorithm": np.array(["a1", "a2", "a3"])[drawn],
        "share": shares[np.arange(count), drawn],
        "revenue": rng.integers(0, 5, count),
    }
    pq.write_table(pa.table(columns), log := tmp_path / "log.parquet")
    assert ftbi("replay", log, "--out", tmp_path / "out", *THREE) == 0
    assert summary(tmp_path / "out")["warnings"] == []


def test_a_faulty_publisher_is_left_out_of_the_headline(split, tmp_path, capsys):
    rows, alone = split
    wrong = [row | {"publisher": "wrong", "share": 1 / 3} for row in rows[:1500]]
    out = replay(tmp_path, rows + wrong, *THREE)
    assert "Apart from 1 publisher with a faulty log" in capsys.readouterr().out
    assert summary(out)["earned_vs"] == summary(alone)["earned_vs"]
    assert [line["advice"] == "mend the log" for line in read_csv(out / "publishers.csv")] == [0, 1]


def test_small_publishers_get_a_verdict_together(tmp_path):
    sizes = {f"small-{i}": 20 for i in range(40)} | {"mid-1": 300, "mid-2": 300, "large": 1000}
    rows = [
        {"publisher": name, "timestamp": START + timedelta(seconds=i)}
        | {"revenue_a1": 1, "revenue_a2": 2}
        for name, size in sizes.items()
        for i in range(size)
    ]
    out = replay(tmp_path, rows)
    lines = read_csv(out / "publishers.csv")
    assert Counter((line["verdict"], line["pool"], line["pool_verdict"]) for line in lines) == {
        ("too little data", "10 to 99 auctions", "better"): 40,
        ("too little data", "100 to 999 auctions", "better"): 2,
        ("better", "", ""): 1,
    }
    # FTBI leaves the incumbent after two auctions.
    lifts = [pool["lift_vs_incumbent"]["value"] for pool in summary(out)["pools"]]
    assert lifts == pytest.approx([18 / 20, 298 / 300])


def test_a_publisher_with_a_mismatch_joins_no_pool(tmp_path):
    rows = [
        row | {"publisher": f"small-{seed}"}
        for seed in range(30)
        for row in split_rows(300, seed, step=1)
    ]
    faulty = [row | {"publisher": "faulty", "algorithm": "a1"} for row in rows[:300]]
    out = replay(tmp_path, rows + faulty, *THREE)
    first, *others = read_csv(out / "publishers.csv")
    assert (first["publisher"], first["sample_ratio_mismatch"]) == ("faulty", "true")
    assert (first["pool"], first["pool_verdict"]) == ("", "")
    assert {(line["pool"], line["pool_verdict"]) for line in others} == {
        ("100 to 999 auctions", "better")
    }


def test_a_pool_has_no_selection_bias():
    """Where a2 did badly by chance, FTBI seldom served it, which leaves too little data."""
    estimator = at_the_end(logs_of(scaled(0.4, 1), 1000, 1500))

    def primary_lift(some):
        return some.policy("incumbent")

    too_little = primary_lift(estimator).verdict == TOO_LITTLE
    assert primary_lift(estimator.grouped(too_little - 1, 1)).verdict[0] == WORSE
    assert (
        primary_lift(estimator.grouped(pools_of(estimator, primary_lift).groups, 1)).verdict[0]
        == UNCLEAR
    )


def test_a_format_one_folder_says_what_it_lacks(tmp_path, capsys):
    assert ftbi("report", STORED / "v1/output", "--out", tmp_path) == 0
    assert "Those days lack the hours, the fill rates" in capsys.readouterr().out
    line = read_csv(tmp_path / "algorithms.csv")[2]
    assert float(line["revenue_per_thousand"]) == pytest.approx(350 / 0.6)
    assert line["fill_rate"] == line["traffic"] == line["verdict"] == ""


@pytest.mark.parametrize("older_days", [2, 3])
def test_a_split_with_days_from_an_earlier_release(split, tmp_path, capsys, older_days):
    folder = shutil.copytree(split[1], tmp_path / "old")
    before, lifts = read_csv(folder / "lift.csv"), latest_lifts(records(folder, "lift"))
    lifts[:older_days] = map(without_details, lifts[:older_days])
    manifest = json.loads((folder / "manifest.json").read_text())
    for path in (folder / "lift").iterdir():
        with path.open("wb") as stream:
            fastavro.writer(stream, schema("lift"), lifts)
        manifest["files"][f"lift/{path.name}"] = path.stat().st_size
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert ftbi("report", folder) == 0
    printed, days = capsys.readouterr().out, read_csv(folder / "lift.csv")
    assert "Those days lack what was really earned" in printed and len(days) == 3
    first = f"The split earned {float(before[2]['earned']):,.2f} on the days that record it."
    assert (first in printed) == (
        older_days == 2
    ) and "FTBI would have earned an estimated" in printed
    assert [day["earned"] for day in days] == ["", "", before[2]["earned"] * (older_days == 2)]
    assert [day["lift_vs_even"] for day in days] == [day["lift_vs_even"] for day in before]
    (total,) = read_csv(folder / "publishers.csv")
    assert (total["earned"], total["sample_ratio_mismatch"]) == ("", "false")


def test_the_long_tail_of_ipinyou(public_data, tmp_path):
    log = public_data / "ipinyou-week.csv"
    assert ftbi("replay", log, "--out", tmp_path, "--timezone", "Asia/Shanghai") == 0
    too_little = [
        x for x in read_csv(tmp_path / "publishers.csv") if x["verdict"] == "too little data"
    ]
    assert len(too_little) > 2400 and {line["pool_verdict"] for line in too_little} == {"better"}
