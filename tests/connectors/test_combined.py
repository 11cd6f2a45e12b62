"""Several folders as one run: what is combined, what is refused, and what is warned of."""

import json
import shutil
from datetime import timedelta

import pytest

from tests.support.logs import MIDNIGHT, ftbi, publisher_rows, summary
from tests.support.nights import assert_same_tables, by_day, chain, cut_at, night, report
from tests.support.simulations.closed_loop import model

NEWS = publisher_rows("news", [1, 2], [2, 1], count=400, days=4)
DAYS = by_day(NEWS)
NEVER = "--reset=never"


def corrected(rows):
    return [row | {"revenue_a2": "3.5"} for row in rows]


def refusal(capsys, folder, *results):
    capsys.readouterr()
    assert ftbi("report", *results, "--out", folder / "refused") == 2
    assert not (folder / "refused").exists()
    return capsys.readouterr().err.replace(f"{folder}/", "")


def warnings_of(folder, *results):
    return " ".join(summary(report(folder, *results))["warnings"]).replace(f"{folder}/", "")


def test_independent_nights_need_no_state_and_a_correction_no_repeats(tmp_path):
    nights = [night(tmp_path, f"n{n}", rows) for n, rows in enumerate(DAYS)]
    night(tmp_path, "n1", corrected(DAYS[1]))
    whole = night(tmp_path, "whole", DAYS[0] + corrected(DAYS[1]) + DAYS[2] + DAYS[3])
    assert_same_tables(report(tmp_path, *nights), whole)
    assert summary(tmp_path / "report")["warnings"] == summary(whole)["warnings"]


def test_folders_may_have_different_publishers_on_the_same_days(tmp_path):
    sport = publisher_rows("sport", 1, 2, count=400, days=4)
    ours, theirs = (chain(tmp_path / r[0]["publisher"], by_day(r), NEVER) for r in (NEWS, sport))
    whole = night(tmp_path, "whole", NEWS + sport, NEVER)
    assert_same_tables(report(tmp_path, *ours, *theirs), whole)
    assert summary(tmp_path / "report")["warnings"] == summary(whole)["warnings"]


def test_a_correction_makes_later_nights_stale_until_they_are_run_again(tmp_path, capsys):
    n0, n1, n2, n3 = nights = chain(tmp_path, DAYS, NEVER)
    night(tmp_path, "n1", corrected(DAYS[1]), NEVER, learned=n0)
    said = refusal(capsys, tmp_path, *nights)
    assert "n2 is stale" in said and "the folder before it: n2, n3. " in said
    assert "--out n2 --learned n1" in said
    for command in (
        ["explain", "--publisher=news", "--at=2026-01-16"],
        ["floors", "--models=m", "--out=o"],
    ):
        assert ftbi(*command, *nights) == 2 and "n2 is stale" in capsys.readouterr().err
    night(tmp_path, "n2", DAYS[2], NEVER, learned=n1)
    assert "n3 is stale" in refusal(capsys, tmp_path, *nights)
    night(tmp_path, "n3", DAYS[3], NEVER, learned=n2)
    whole = night(tmp_path, "whole", DAYS[0] + corrected(DAYS[1]) + DAYS[2] + DAYS[3], NEVER)
    assert_same_tables(report(tmp_path, n3, n1, n0, n2), whole)


@pytest.mark.parametrize("day", [0, 1])
def test_a_correction_in_a_new_folder_makes_later_nights_stale_too(tmp_path, capsys, day):
    nights = chain(tmp_path, DAYS, NEVER)
    again = night(tmp_path, "again", corrected(DAYS[day]), NEVER, learned=day and nights[0])
    assert f"again and n{day} both have 2026-01-1{4 + day} of 'news'" in refusal(
        capsys, tmp_path, *nights, again
    )
    nights[day] = again
    said = refusal(capsys, tmp_path, *nights)
    assert f"n{day + 1} is stale" in said and f"--out n{day + 1} --learned again" in said


def test_a_night_that_was_left_out_and_run_afterwards_makes_later_ones_stale(tmp_path, capsys):
    n0, n1, n2 = chain(tmp_path, [DAYS[0], DAYS[2], DAYS[3]], NEVER)
    assert "No folder has an auction on 2026-01-15" in warnings_of(tmp_path, n0, n1, n2)
    late = night(tmp_path, "late", DAYS[1], NEVER, learned=n0)
    said = refusal(capsys, tmp_path, n0, n1, n2, late)
    assert "n1 is stale" in said and "--out n1 --learned late" in said


@pytest.mark.parametrize("options", [(), ("--policy=forecast", "--delay=2h", NEVER)])
def test_a_retry_makes_nothing_stale_nor_does_a_correction_that_is_undone(
    tmp_path, capsys, options
):
    n0, *_ = nights = chain(tmp_path, DAYS, *options)
    night(tmp_path, "n0", DAYS[0], *options)
    night(
        tmp_path,
        "n1",
        [DAYS[1][0] | {"revenue_a1": "0.000001"}, *DAYS[1][1:]],
        *options,
        learned=n0,
    )
    assert "n2 is stale" in refusal(capsys, tmp_path, *nights)
    night(tmp_path, "n1", DAYS[1], *options, learned=n0)
    assert_same_tables(report(tmp_path, *nights), night(tmp_path, "whole", NEWS, *options))


def test_a_missing_log_is_warned_of_where_logs_are_not_cut_at_midnight(tmp_path):
    nights = chain(tmp_path, [DAYS[0], DAYS[2]], "--timezone=America/New_York")
    gap = "between 2026-01-14 18:45:36-05:00 and 2026-01-15 19:00:00-05:00"
    assert f"No folder has an auction {gap}" in warnings_of(tmp_path, *nights)


def test_folders_may_be_moved_and_their_old_state_deleted(tmp_path):
    chain(tmp_path / "here", DAYS, NEVER)
    (tmp_path / "here").rename(tmp_path / "there")
    shutil.rmtree(tmp_path / "there" / "n0" / "learned")
    combined = report(tmp_path, f"{tmp_path}/there/n*")
    assert_same_tables(combined, night(tmp_path, "whole", NEWS, NEVER))


def test_parts_of_a_day_overlap_unless_one_continued_the_other(tmp_path, capsys):
    morning, evening = cut_at(DAYS[0], [MIDNIGHT + timedelta(hours=12)])
    both = night(tmp_path, "am", morning), night(tmp_path, "pm", evening)
    said = refusal(capsys, tmp_path, *both)
    assert "am and pm both have 2026-01-14 of 'news'" in said
    assert "run: ftbi replay … --out pm --learned am" in said
    assert "am and copy both have" in refusal(
        capsys, tmp_path, both[0], shutil.copytree(both[0], tmp_path / "copy")
    )


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--delay=1h"], "n0 was made with --delay 0, and n1 with --delay 1h"),
        (["--algorithms=a2,a1"], "--algorithms a1,a2, and n1 with --algorithms a2,a1"),
        (["--currency=USD"], "amounts in EUR, and n1 with amounts in USD"),
    ],
)
def test_folders_with_other_settings_are_refused(tmp_path, capsys, options, said):
    both = (
        night(tmp_path, "n0", DAYS[0], "--currency=EUR"),
        night(tmp_path, "n1", DAYS[1], *options),
    )
    assert said in refusal(capsys, tmp_path, *both)


def test_missing_days_and_missing_links_are_warned_of(tmp_path, capsys):
    n0, n1, n2, n3 = chain(tmp_path, DAYS, NEVER)
    assert "No folder has an auction on 2026-01-15 to 2026-01-16" in warnings_of(tmp_path, n0, n3)
    assert "was not named: n3 continued from n2" in warnings_of(tmp_path, n0, n1, n3)
    assert "folder" not in warnings_of(tmp_path, n2, n3)
    afresh = night(tmp_path, "afresh", DAYS[1], NEVER)
    assert "Learning began afresh in afresh" in warnings_of(tmp_path, n0, afresh)
    assert ftbi("explain", n0, n3, "--publisher=news", "--at=2026-01-14T12:00") == 0
    assert "No folder has an auction on" in capsys.readouterr().err


def test_several_folders_need_a_place_for_their_report(tmp_path, capsys):
    nights = chain(tmp_path, DAYS[:2])
    assert ftbi("report", *nights) == 2 and "give --out" in capsys.readouterr().err
    assert ftbi("report", *nights, "--out", nights[1]) == 2
    assert "holds another run's results" in capsys.readouterr().err
    assert "is named twice" in refusal(capsys, tmp_path, f"{tmp_path}/n*", nights[1])
    assert "no such folder" in refusal(capsys, tmp_path, f"{tmp_path}/x*")


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_floors_from_several_folders_are_those_of_one(tmp_path, policy):
    gone = publisher_rows("gone", 1, 2, count=50, days=1)
    nights = chain(tmp_path, [DAYS[0] + gone, *DAYS[1:]], f"--policy={policy}")
    whole = night(tmp_path, "whole", NEWS + gone, f"--policy={policy}")
    (tmp_path / "models.json").write_text(json.dumps(model(("a1", "a2"))))
    weights = []
    for n, results in enumerate(([whole], nights[::-1])):
        out = tmp_path / f"floors{n}"
        assert ftbi("floors", *results, "--models", tmp_path / "models.json", "--out", out) == 0
        files = {name: json.loads((out / f"{name}.json").read_text()) for name in ("news", "gone")}
        weights.append({n: [g["modelWeight"] for g in f["modelGroups"]] for n, f in files.items()})
    assert weights[0] == weights[1]
