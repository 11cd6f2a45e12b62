"""Prebid floors files: from a replay, from a stream, and round the closed loop."""

import json
import shutil
import subprocess
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from closed_loop import ALGORITHMS, model, run_days, server_shares
from support import START, ftbi, replay, require, write_csv

from ftbi.reports.floors import Floors, weights
from ftbi.schemas.names import file_stem

PREBID = Path(__file__).parent / "prebid"
WINNERS = {"news.example": "a2", "News.example": "a1", "../up": "a2", "con": "a1", "é /": "a2"}


def log_rows():
    """Each publisher's winner takes over on the second day."""
    return [
        {
            "publisher": publisher,
            "timestamp": START + timedelta(hours=hour),
            **{f"revenue_{name}": int((name == winner) == (hour >= 2)) for name in ALGORITHMS},
        }
        for hour in range(6)
        for publisher, winner in WINNERS.items()
    ]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return replay(tmp_path_factory.mktemp("run"), log_rows())


def saved(path, data):
    path.parent.mkdir(exist_ok=True)
    path.write_text(data if isinstance(data, str) else json.dumps(data))
    return path


def publish(run, folder, data, *options):
    models = saved(folder / "models.json", data)
    return ftbi("floors", run, "--models", models, "--out", folder / "floors", *options)


def published(folder, publisher="news.example"):
    return json.loads((folder / "floors" / f"{file_stem(publisher)}.json").read_bytes())


def weights_in(data):
    return {group["modelVersion"]: group["modelWeight"] for group in data["modelGroups"]}


def with_group(**changes):
    data = model()
    data["modelGroups"][1] |= changes
    return data


def assert_every_winner_leads(folder):
    assert len(list((folder / "floors").iterdir())) == len(WINNERS)
    for publisher, winner in WINNERS.items():
        assert weights_in(published(folder, publisher)) == {"a1": 10, "a2": 10, winner: 90}


def test_only_the_weights_and_the_timestamp_change(run, tmp_path):
    data = with_group(default=0.07, skipRate=5, modelTimestamp=1, note={"by": "Zoë"})
    data["modelGroups"][1]["values"]["video|*"] = None
    data |= {"floorProvider": "us", "modelTimestamp": 1}
    before = int(time.time())
    assert publish(run, tmp_path, data) == 0
    result = published(tmp_path)
    stamp = result["modelTimestamp"]
    assert type(stamp) is int and before <= stamp <= time.time()
    data["modelGroups"][0] |= {"modelWeight": 10}
    data["modelGroups"][1] |= {"modelWeight": 90, "modelTimestamp": stamp}
    assert result == data | {"modelTimestamp": stamp}


def test_each_publisher_gets_its_latest_selection_under_a_safe_name(run, tmp_path):
    assert publish(run, tmp_path, model()) == 0
    assert_every_winner_leads(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"models.json", "floors"}
    assert {path.stem for path in (tmp_path / "floors").iterdir()} == {
        *("news.example", "%4Eews.example", "%2E.%2Fup", "%63on", "%C3%A9%20%2F")
    }


def test_a_reader_of_the_old_file_sees_all_of_it(run, tmp_path):
    publish(run, tmp_path, model())
    path = tmp_path / "floors" / "news.example.json"
    old = path.read_bytes()
    with path.open("rb") as reader:
        publish(run, tmp_path, model(), "--explore", "20%")
        assert reader.read() == old != path.read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_pages_config_saved_on_windows_gives_the_bare_data(run, tmp_path, encoding):
    data = model()
    del data["floorsSchemaVersion"]
    (tmp_path / "page.json").write_text(json.dumps({"floors": {"data": data}}), encoding)
    assert (
        ftbi("floors", run, "--models", tmp_path / "page.json", "--out", tmp_path / "floors") == 0
    )
    assert published(tmp_path).keys() == {*model(), "modelTimestamp"}
    assert published(tmp_path)["floorsSchemaVersion"] == 2


def test_a_folder_holds_a_model_for_each_publisher(run, tmp_path, capsys):
    saved(tmp_path / "models" / "news.example.json", with_group(default=1))
    saved(tmp_path / "models" / "%2E.%2Fup.json", with_group(default=2))
    saved(tmp_path / "models" / "con.json", with_group(default=3))
    saved(tmp_path / "models" / "%4Eews.example.json", with_group(default=4))
    assert ftbi("floors", run, "--models", tmp_path / "models", "--out", tmp_path / "floors") == 0
    for default, name in enumerate(("news.example", "../up", "con", "News.example"), 1):
        assert published(tmp_path, name)["modelGroups"][1]["default"] == default
    assert "no file, for 1 of the publishers, such as é /" in capsys.readouterr().out


def test_one_bad_model_in_a_folder_stops_all_before_any_is_written(run, tmp_path):
    saved(tmp_path / "models" / "con.json", model())
    saved(tmp_path / "models" / "news.example.json", "{")
    assert ftbi("floors", run, "--models", tmp_path / "models", "--out", tmp_path / "floors") == 2
    assert not (tmp_path / "floors").exists()


@pytest.mark.parametrize("algorithms", [2, 3, 7, 64])
@pytest.mark.parametrize("explore", [0.0001, 0.025, 0.1, 1 / 3, 0.5])
def test_weights_are_whole_numbers_that_the_server_takes(algorithms, explore):
    found = weights(algorithms, 1, explore)
    assert all(type(weight) is int and 1 <= weight <= 100 for weight in found)
    reachable = max(explore, (algorithms - 1) / (algorithms + 99))
    assert 1 - found[1] / sum(found) == pytest.approx(reachable, abs=0.002)


def test_a_group_with_no_traffic_is_left_out(run, tmp_path, capsys):
    assert publish(run, tmp_path, model(), "--explore", "0%") == 0
    assert weights_in(published(tmp_path)) == {"a2": 100}
    assert "no exploring" in capsys.readouterr().out


def rules(count, width=1):
    return {f"banner|{size:0{width}}": 1 for size in range(count)}


def fields(*names):
    return with_group(schema={"fields": names}, values={"|".join("*" * len(names)): 1})


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (with_group(values=rules(100)), None),
        (with_group(values=rules(101)), "101 rules in a group"),
        (with_group(values=rules(100, 1024)), "takes 102,400"),
        (fields("size", "domain", "gptSlot"), None),
        (fields("size", "domain", "gptSlot", "mediaType"), "4 schema fields"),
        (with_group(values={"*|*": None}), "no floor at all"),
        (fields("country"), "unless the page defines that field.\n"),
        (fields("mediatype"), "Prebid Server drops the group"),
    ],
)
def test_what_only_some_set_ups_take_is_a_warning(run, tmp_path, capsys, data, warning):
    assert publish(run, tmp_path, data) == 0
    said = capsys.readouterr().out
    assert warning in said if warning else "Warning" not in said


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "not valid JSON"),
        ('{"modelGroups": NaN}', "not a finite number"),
        ('{"modelGroups": 1e999}', "not a finite number"),
        ([], "no list of modelGroups"),
        ({"modelgroups": model()["modelGroups"]}, "camelCase"),
        (model(["a1"]), "one group for each of a1, a2"),
        (model(["a1", "a2", "a2"]), "one group for each of a1, a2"),
        (with_group(values={}), "at least one rule"),
        (with_group(values={"*|*": "1.5"}), "must be a number"),
        (with_group(values={"*|*": -1}), "must be a number"),
        (with_group(values={"*|*": 10**400}), "must be a number"),
        (with_group(values={"*": 1}), "one part for each"),
        (with_group(schema={"fields": [["size"]]}), "schema.fields"),
        (with_group(schema={"fields": ["size"], "delimiter": 1}), "delimiter"),
        (with_group(skipRate=2.5), "skipRate"),
        (with_group(default=True), "default"),
        (with_group(modelweight=0), "must be written modelWeight"),
        (model() | {"useFetchDataRate": 101}, "useFetchDataRate"),
        (model() | {"currency": 840}, "currency"),
    ],
)
def test_a_model_that_prebid_would_drop_is_refused(run, tmp_path, capsys, data, message):
    assert publish(run, tmp_path, data) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "floors").exists()


def test_unusable_options_are_refused(run, tmp_path, capsys):
    models, out = saved(tmp_path / "models.json", model()), tmp_path / "floors"
    (tmp_path / "empty").mkdir()
    for options, message in (
        ((models, "--out", tmp_path), "holds the models"),
        ((models, "--out", run), "the run's own files"),
        ((models, "--out", out, "--explore", "60%"), "less traffic than the others"),
        ((tmp_path / "absent", "--out", out), "no such file"),
        ((tmp_path / "empty", "--out", out), "a model for no publisher"),
    ):
        assert ftbi("floors", run, "--models", *options) == 2
        assert message in capsys.readouterr().err


def test_a_stream_keeps_the_files_current(tmp_path):
    write_csv(tmp_path / "in" / "log.csv", log_rows())
    status = ftbi(
        *("stream", "--from", tmp_path / "in", "--to", tmp_path / "out"),
        *("--models", saved(tmp_path / "models.json", model())),
        *("--floors-out", tmp_path / "floors", "--stop-after-idle", "1s"),
    )
    assert status == 0
    assert_every_winner_leads(tmp_path)


def test_a_stream_outlives_a_broken_model_and_a_failed_write(tmp_path):
    models = saved(tmp_path / "models.json", model())
    floors = Floors(models, tmp_path / "floors", 0.1, ALGORITHMS)
    saved(tmp_path / "floors", "a file is in the way")
    floors.keep_current("p", "a1")
    (tmp_path / "floors").unlink()
    floors.keep_current("p", "a1")
    saved(models, "{")
    floors.keep_current("p", "a2")
    assert weights_in(published(tmp_path, "p")) == {"a1": 90, "a2": 10}
    saved(models, model())
    floors.keep_current("p", "a2")
    assert weights_in(published(tmp_path, "p")) == {"a1": 10, "a2": 90}


def prebid_js(*paths):
    require(shutil.which("node") and shutil.which("npm"), "Prebid.js needs node and npm")
    if subprocess.run(["npm", "ls"], cwd=PREBID, capture_output=True).returncode:
        install = ["npm", "install", "--no-package-lock", "--ignore-scripts", "--no-audit"]
        done = subprocess.run(install, cwd=PREBID, capture_output=True, text=True)
        require(not done.returncode, f"npm could not install Prebid.js: {done.stderr[-300:]}")
    return json.loads(subprocess.check_output(["node", PREBID / "validate.mjs", *paths]))


def test_prebid_js_accepts_our_files_and_refuses_broken_ones(run, tmp_path):
    ours = []
    for explore in ("10%", "0%", "2.5%"):
        assert publish(run, tmp_path / explore, model(), "--explore", explore) == 0
        ours += sorted((tmp_path / explore / "floors").iterdir())
    unversioned = published(tmp_path / "10%")
    del unversioned["floorsSchemaVersion"]
    broken = (unversioned, with_group(modelWeight="90"), fields("country"))
    results = prebid_js(*ours, *(saved(tmp_path / f"{i}.json", d) for i, d in enumerate(broken)))
    assert [result["valid"] for result in results] == [True] * 15 + [False] * 3
    for path, result in zip(ours, results, strict=False):
        assert result["data"]["modelGroups"] == json.loads(path.read_bytes())["modelGroups"]


def test_the_simulated_server_favours_the_lightest_group(run, tmp_path):
    publish(run, tmp_path, model())
    assert server_shares(published(tmp_path)) == pytest.approx([11 / 101, 90 / 101])


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
def test_the_closed_loop_beats_an_even_split(tmp_path, policy):
    earned = run_days(tmp_path, 10, 100_000, 4, 300, policy)
    lifts = earned.loop / earned.even - 1
    assert lifts.mean() > 4 * lifts.std(ddof=1) / np.sqrt(len(lifts))
    assert earned.loop.sum() > earned.best_single.sum()
