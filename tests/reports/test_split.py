"""Logs of a traffic split: what the commands make of them, and whether the estimates are fair."""

import json
from datetime import timedelta
from decimal import Decimal

import numpy as np
import pytest

from ftbi.experiments.first_price import expected_revenue, first_price_revenue, thin_market
from tests.support.logs import START, ftbi, read_csv, records, replay, rows_counted, write_csv
from tests.support.simulations.trials import (
    Trial,
    at_the_end,
    by_baseline,
    first_price,
    logs_of,
    split,
    trials,
)
from tests.support.streaming import drained

BOTH = ("--algorithms", "a1,a2")


def split_rows(publisher, pattern, shares, repeats=1, start=0, revenue=(0, 1, 3)):
    """`pattern` spells which algorithm ran, auction by auction; `shares` is what was logged."""
    return [
        {
            "publisher": publisher,
            "timestamp": START + timedelta(seconds=start + i),
            "algorithm": f"a{digit}",
            "share": shares[int(digit) - 1],
            "revenue": revenue[i % len(revenue)],
        }
        for i, digit in enumerate(pattern * repeats)
    ]


def streamed(folder, rows, *options):
    write_csv(folder / "in" / "log.csv", rows)
    assert drained("stream", "--from", folder / "in", "--to", folder / "streamed", *options) == 0
    return folder / "streamed"


def estimated(rows, algorithm):
    ran = [row for row in rows if row["algorithm"] == algorithm]
    return sum(Decimal(row["revenue"]) / Decimal(str(row["share"])) for row in ran)


def without_shares(rows):
    return [{name: value for name, value in row.items() if name != "share"} for row in rows]


def warnings(folder):
    return " ".join(json.loads((folder / "run.json").read_text())["warnings"])


commands = pytest.mark.parametrize("command", [replay, streamed])


@commands
def test_revenue_is_divided_by_shares_that_change(command, tmp_path, capsys):
    rows = split_rows("p", "11112", (0.8, 0.2), 40) + split_rows("p", "1222", (0.25, 0.75), 50, 200)
    rows = [row | {"revenue": row["revenue"] * 3} for row in rows]
    out = command(tmp_path, rows, *BOTH)
    (day,) = read_csv(out / "lift.csv")
    for name in ("a1", "a2"):
        assert Decimal(day[f"revenue_{name}"]) == estimated(rows, name)
    assert day["sample_ratio_mismatch"] == "false"
    assert "mismatch" not in warnings(out) and "Unfilled" not in warnings(out)
    assert "Revenues are estimates" in capsys.readouterr().out
    assert "Revenues are estimates" in (out / "report.html").read_text()


@commands
def test_the_shares_option_replaces_the_column(command, tmp_path):
    rows = split_rows("p", "11112", (0.8, 0.2), 20)
    out = command(tmp_path, without_shares(rows), *BOTH, "--shares", "80%,0.2")
    (day,) = read_csv(out / "lift.csv")
    for name in ("a1", "a2"):
        assert Decimal(day[f"revenue_{name}"]) == estimated(rows, name)


@commands
def test_impossible_shares_and_names_are_rejected(command, tmp_path):
    rows = split_rows("p", "12", (0.5, 0.5), 6)
    for row, share in zip(rows, (0, -0.5, 1.01, 50, "", "half", 1, "50%"), strict=False):
        row["share"] = share
    rows[8]["algorithm"], rows[9]["algorithm"], rows[10]["algorithm"] = "ftl", "", "A1"
    out = command(tmp_path, rows, *BOTH, "--max-rejected", "100%")
    blamed = {row["position"]: row["reason"].split()[0] for row in records(out, "rejected")}
    assert [blamed[line] for line in sorted(blamed)] == ["share"] * 6 + ["algorithm"] * 2
    assert rows_counted(out) == {"read": 12, "used": 4, "duplicate": 0, "rejected": 8}


@commands
def test_mismatches_are_flagged_by_publisher_and_a_lack_of_unfilled_auctions(command, tmp_path):
    patterns = {"fair": "12", "tilted": "1112", "starved": "11"}
    rows = [
        row
        for name, pattern in patterns.items()
        for row in split_rows(name, pattern, (0.5, 0.5), 100, revenue=(1, 2, 3))
    ] + split_rows("shut-out", "1", (1, 0), 100, revenue=(1,))
    out = command(tmp_path, sorted(rows, key=lambda row: row["timestamp"]), *BOTH)
    flags = {row["publisher"]: row["sample_ratio_mismatch"] for row in read_csv(out / "lift.csv")}
    assert flags == {"fair": "false", "tilted": "true", "starved": "true", "shut-out": "false"}
    assert "a2 had no traffic (starved)" in warnings(out)
    assert "Every auction had a share of 1 (shut-out)" in warnings(out)
    assert "a2 had other traffic than its share says (tilted)" in warnings(out)
    assert "Unfilled auctions must be in the log" in warnings(out)


def test_one_days_mismatch_withholds_the_total_in_which_it_is_too_small_to_show(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for day, second_share in enumerate((0.6, *[0.5] * 20)):
        pattern = "".join(np.where(rng.random(1000) < second_share, "2", "1"))
        rows += split_rows("p", pattern, (0.5, 0.5), start=day * 86_400)
    out = replay(tmp_path, rows, *BOTH)
    flags = [line["sample_ratio_mismatch"] for line in read_csv(out / "lift.csv")]
    assert flags == ["true"] + ["false"] * 20
    (total,) = read_csv(out / "publishers.csv")
    assert (total["sample_ratio_mismatch"], total["earned_verdict"]) == ("true", "withheld")
    assert total["advice"] == "mend the log"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ((), "Name its algorithms"),
        (BOTH, "no share column"),
        ((*BOTH, "--shares", "1"), "one share for each"),
        ((*BOTH, "--shares", "0.9,0.2"), "add up to"),
        ((*BOTH, "--shares", "1,0"), "above 0"),
    ],
)
def test_a_split_that_is_not_fully_described_is_refused(tmp_path, capsys, options, message):
    log = write_csv(tmp_path / "log.csv", without_shares(split_rows("p", "12", (0.5, 0.5))))
    assert ftbi("replay", log, "--out", tmp_path / "out", *options) == 2
    assert message in capsys.readouterr().err


def test_the_trials_give_what_the_command_gives(tmp_path):
    day = split(first_price(2), [0.5, 0.25])(np.random.default_rng(0), 3000)
    rows = [
        {
            "publisher": "p",
            "timestamp": START + timedelta(seconds=i),
            "algorithm": f"a{drawn + 1}",
            "share": parts / 1e9,
            "revenue": f"{(a1 + a2) * parts / 1e15:.6f}",
        }
        for i, (a1, a2, drawn, parts) in enumerate(day.values.tolist())
    ]
    (row,), lift = (
        read_csv(replay(tmp_path, rows, *BOTH) / "lift.csv"),
        Trial(day).estimator.policy("even"),
    )
    found = [float(row[f"lift_vs_even{end}"]) for end in ("", "_low", "_high")]
    assert found == pytest.approx([end[0] for end in lift[:3]], abs=1e-9)


@pytest.mark.parametrize("shares", [0.5, 0.01, [0.9, 0.1] * 5, [0.5, 0.99]])
def test_true_shares_are_rarely_called_a_mismatch(shares):
    estimator = at_the_end(logs_of(split(first_price(1), shares), 500, 1000))
    assert estimator.faults.invalidates_all.sum() <= 2


def test_logging_the_weight_instead_of_the_servers_draw_is_a_mismatch():
    estimator = at_the_end(logs_of(split(first_price(1), 11 / 101, logged=0.1), 10, 80_000))
    assert estimator.faults.mismatched.any(axis=1).all()


def test_the_simulated_market_has_the_means_that_it_claims():
    thin = thin_market(400_000, 2)
    drawn = first_price_revenue(np.random.default_rng(0), thin).reshape(2, -1, 2).mean(axis=1)
    assert drawn == pytest.approx(expected_revenue(thin[[0, -1]]), rel=0.005)
    assert drawn.argmax(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize("shares", [0.5, [0.9, 0.1, 0.1, 0.9]])
def test_estimates_are_unbiased_and_intervals_cover(shares):
    runs, errors = list(trials(split(first_price(4), shares), 400, 3000)), []
    for trial in runs:
        means, served = trial.day.means, trial.choices
        truth = [*means.sum(axis=0), means[np.arange(3000), served].sum()]
        sums = trial.estimator.sums
        errors.append(np.array([*sums.algorithm_revenue[0], sums.policy_revenue[0]]) - truth)
    errors = np.array(errors, float)
    assert (np.abs(errors.mean(axis=0)) < 3 * errors.std(axis=0) / np.sqrt(len(runs))).all()
    # Three standard errors under 95%.
    assert (np.nanmean(by_baseline(Trial.covered, runs), axis=0) > 0.917).all()
