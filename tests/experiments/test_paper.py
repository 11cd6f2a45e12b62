import csv
import gzip
import re
import sys
import zipfile

import numpy as np
import pytest

from ftbi.experiments.paper import claims, reproduce, run
from ftbi.experiments.paper.earnings import UNIT, lift
from ftbi.experiments.paper.exchange import simulate_exchange
from ftbi.experiments.paper.synthetic import DESIGNS, draw, swapping, sweep
from ftbi.experiments.paper.thresholds import threshold_test
from ftbi.experiments.paper.timing import ROUNDS
from ftbi.experiments.paper.uci import SOURCES, read_series
from ftbi.schemas.errors import InputError

# Made-up measurements in UCI's layouts.
BEIJING = """No,year,month,day,hour,pm2.5,DEWP
1,2010,1,1,22,NA,-21
2,2010,1,1,23,76,-21
3,2010,1,2,0,75,-21
4,2010,1,2,1,9,-21
"""
HOUSEHOLD = """Date;Time;Global_active_power;Voltage
31/1/2007;23:58:00;0.326;243.15
31/1/2007;23:59:00;?;?
1/2/2007;00:00:00;1.500;243.32
"""


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def short_sweeps(monkeypatch):
    short = {name: design._replace(values=design.values[:3]) for name, design in DESIGNS.items()}
    monkeypatch.setattr(run, "DESIGNS", short)


def test_mean_regrets_match_a_separate_implementation():
    """Its means are over 200 other seeds, so both sides carry sampling error."""
    design = DESIGNS["gap"]._replace(values=(0.06, 0.28, 0.5))
    regret = sweep(design, 200, np.random.default_rng(0)).regret
    for policy, expected in {"ftbi": [24.8, 25.0, 17.8], "anh": [31.0, 38.0, 31.6]}.items():
        error = regret[policy].std(axis=1) * np.sqrt(2 / 200)
        assert all(abs(regret[policy].mean(axis=1) - expected) < 3 * error)


def test_regret_is_against_the_best_mean_not_the_best_draw():
    revenue, best = draw(np.random.default_rng(0), swapping(0.2, 2, 5000, centre=0.6))
    assert np.array_equal(best * UNIT, np.r_[revenue[:5000, 0], revenue[5000:, 1]])
    means = revenue.reshape(2, 5000, 2).mean(axis=1) / UNIT
    np.testing.assert_allclose(means, [[0.7, 0.5], [0.5, 0.7]], atol=0.02)


@pytest.mark.parametrize(
    ("name", "segments", "gap"),
    [("many_shifts", 40, 0.1), ("small_gap", 10, 1 / 40), ("many_shifts_small_gap", 40, 1 / 40)],
)
def test_sweeps_as_functions_of_the_rounds(name, segments, gap):
    means, length = DESIGNS[name].segments(None, 1600)
    assert (len(means), length) == (segments, 1600 // segments)
    np.testing.assert_allclose(means[:, 0] - means[:, 1], [gap, -gap] * (segments // 2))


def test_the_simulated_exchange_has_the_papers_shape():
    publishers = simulate_exchange(np.random.default_rng(0))
    assert [sum(map(len, p.revenue)) for p in publishers] == [20_745, 115_341, 64_524, 34_789]
    assert [len(p.earned) for p in publishers] == [8] * 4
    assert sum(p.switching for p in publishers) == 2


@pytest.mark.parametrize(
    ("second_point", "verdict"),
    [([5, 6, 7], "holds"), ([-5, 6, 7], "unclear"), ([-5, -6, -7], "does not hold")],
)
def test_one_point_decides_a_consistent_win(second_point, verdict):
    regret = {"ftbi": np.zeros((2, 3)), "anh": np.array([[5, 6, 7], second_point])}
    assert claims.beats_anh(regret)[2] == verdict


def test_growth_is_judged_by_its_power():
    x = np.array([2.0, 4, 8])
    verdicts = [claims.grows_slowly(x, y[:, None], "N")[2] for y in (3 * x, x**2, x - 4)]
    assert verdicts == ["holds", "does not hold", "unclear"]


def test_timing_verdicts_follow_the_times():
    def verdicts(ftbi, anh):
        return [c.verdict for c in claims.timing_claims({"ftbi": ftbi, "anh": anh})]

    n = ROUNDS[:, None]
    assert verdicts(n * np.log(n), 10 * n * np.log(n)) == ["holds"] * 3
    assert verdicts(n, n**2) == ["does not hold"] * 3


def test_public_data_gives_the_expected_rewards(public_data):
    found = read_series(public_data / "uci")
    for key, ftbi, ftl, anh, lifts in [
        ("beijing", 37_149, 21_498, 35_235.22, [72.8, 63.9]),
        ("household", 250_168, 132_633, 240_788.52, [88.6, 81.5]),
    ]:
        earned = threshold_test(found[key]).earned
        assert (earned["ftbi"], earned["ftl"], round(earned["anh"], 2)) == (ftbi, ftl, anh)
        assert [round(lift(earned, policy, "ftl"), 1) for policy in ("ftbi", "anh")] == lifts


def test_the_threshold_itself_is_not_above(tmp_path):
    (tmp_path / "any name.csv").write_text(BEIJING)
    revenue = threshold_test(read_series(tmp_path)["beijing"]).revenue
    assert (revenue // UNIT).tolist() == [[1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize(
    "content",
    [
        HOUSEHOLD.encode(),
        HOUSEHOLD.encode("utf-16"),
        HOUSEHOLD.replace("\n", "\r\n").encode("utf-8-sig"),
        HOUSEHOLD.replace(".", ",").encode(),
        HOUSEHOLD.replace(";", ",").replace("2007", "07").encode(),
        HOUSEHOLD.replace(";", " \t ").upper().encode(),
        HOUSEHOLD.replace("31/1/2007", "2007-01-31").encode(),
        f"Électricité\n\n{HOUSEHOLD};;;\n".encode("cp1252"),
    ],
)
def test_household_as_people_save_it(tmp_path, content):
    (tmp_path / "power.txt").write_bytes(content)
    series = read_series(tmp_path)["household"]
    assert (series.values.tolist(), series.rows) == ([0.326, 1.5], 3)


def test_archives_and_inner_folders_are_searched_for_the_longest_copy(tmp_path):
    (tmp_path / "air").mkdir()
    (tmp_path / "air" / "air.csv.gz").write_bytes(gzip.compress(BEIJING.encode()))
    for name in ("a.txt", "z.txt"):
        (tmp_path / name).write_text(HOUSEHOLD)
    with zipfile.ZipFile(tmp_path / "power.zip", "w") as archive:
        archive.writestr("readme.txt", "Nothing of use")
        archive.writestr("power.txt", HOUSEHOLD + "1/2/2007;00:01:00;2;240\n")
    files = {key: series.file for key, series in read_series(tmp_path).items()}
    assert files == {"beijing": "air.csv.gz", "household": "power.zip/power.txt"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", HOUSEHOLD.replace("1.500", "lots"), "a.txt, line 4: cannot read .*lots"),
        ("a.txt", HOUSEHOLD.replace("31/1", "1/31"), "a.txt, line 2: cannot read .*1/31"),
        ("a.txt", HOUSEHOLD + "1/2/2007;00:0", "a.txt, line 5: cannot read"),
        ("a.csv", BEIJING.replace("1,2,0", "1,1,0"), "a.csv, line 4: .* not later"),
        ("a.csv", BEIJING.splitlines()[0], "no measurements"),
        ("a.csv", "x,y\n1,2\n", "no .* file in .* holds Beijing"),
        ("a.zip", "not an archive", "cannot read .*a.zip"),
    ],
)
def test_unusable_data_is_refused_before_any_output(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        reproduce(tmp_path / "out", tmp_path)
    assert not (tmp_path / "out").exists()


def test_unusable_options_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for arguments, message in [
        ((tmp_path, None, 1), "at least 2 repeats"),
        ((tmp_path, None, 2, -1), "seed"),
        ((tmp_path, tmp_path / "absent"), "not a folder"),
        ((tmp_path / "file", None), "cannot write"),
    ]:
        with pytest.raises(InputError, match=message):
            reproduce(*arguments)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"\[paper\]"):
        reproduce(tmp_path, None)


def test_a_run_without_data_and_one_with_half_of_it(tmp_path, short_sweeps):
    (tmp_path / "a&b.csv").write_text(BEIJING)
    bare, half = tmp_path / "bare", tmp_path / "half"
    text = reproduce(bare, None, 2)
    assert all(source.address in text for source in SOURCES.values())
    text = reproduce(half, tmp_path, 2)
    assert SOURCES["household"].address in text
    assert SOURCES["beijing"].address not in text

    for folder, figures, not_run in ((bare, 5, 7), (half, 7, 4)):
        page = (folder / "paper.html").read_text(encoding="utf-8")
        assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * figures
        assert [read_csv(p.with_suffix(".csv")) != [] for p in folder.glob("*.svg")] == [
            True
        ] * figures
        assert (
            sum(row["verdict"] == "not run" for row in read_csv(folder / "claims.csv")) == not_run
        )
    assert "a&amp;b.csv" in page
    rewards = {row["policy"]: row["reward"] for row in read_csv(half / "public_lift.csv")}
    assert (rewards["ftbi"], rewards["ftl"]) == ("2", "1")

    seeded = [*bare.glob("regret*"), *bare.glob("simulated*")]
    assert len(seeded) == 8
    assert all(path.read_bytes() == (half / path.name).read_bytes() for path in seeded)
