"""Prebid floors files: from a replay, from a stream, and in a closed loop."""

import json
import pickle
import shutil
import time
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from ftbi.commands.floors import floors_updater
from ftbi.formats.prebid.shares import parse_floors
from ftbi.prebid import history
from ftbi.prebid.weights import leader_weights, whole_weights
from ftbi.schemas.names import file_stem
from ftbi.schemas.settings import Settings
from tests.support.drivers import Results
from tests.support.inputs.prebid_logs import auction, browser_event, line
from tests.support.logs import START, ftbi, replay, rows_counted, save, write_csv
from tests.support.prebid_js import node
from tests.support.serving import FakeClock, recorded, weights_in
from tests.support.simulations.closed_loop import (
    ALGORITHMS,
    model,
    run_days,
    selection,
    server_shares,
)
from tests.support.streaming import ask, drained, hurried, until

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


def save_json(path, data):
    path.parent.mkdir(exist_ok=True)
    path.write_text(data if isinstance(data, str) else json.dumps(data))
    return path


def publish(run, folder, data, *options):
    models = save_json(folder / "models.json", data)
    return ftbi("floors", run, "--models", models, "--out", folder / "floors", *options)


def published(folder, publisher="news.example"):
    return json.loads((folder / "floors" / f"{file_stem(publisher)}.json").read_bytes())


def with_group(**changes):
    data = model()
    data["modelGroups"][1] |= changes
    return data


def assert_every_winner_leads(folder):
    assert len(list((folder / "floors").glob("*.json"))) == len(WINNERS)
    for publisher, winner in WINNERS.items():
        assert weights_in(published(folder, publisher)) == {"a1": 10, "a2": 10, winner: 90}


def test_only_the_weights_and_the_timestamp_change(run, tmp_path):
    data = with_group(default=0.07, skipRate=5, modelTimestamp=1, note={"by": "Zoë"})
    data["modelGroups"][1]["values"]["video|*"] = None
    data |= {"floorProvider": "us", "modelTimestamp": 1}
    before = int(time.time())
    assert publish(run, tmp_path, data) == 0
    result = published(tmp_path)
    timestamp = result["modelTimestamp"]
    assert type(timestamp) is int and before <= timestamp <= time.time()
    data["modelGroups"][0] |= {"modelWeight": 10}
    data["modelGroups"][1] |= {"modelWeight": 90, "modelTimestamp": timestamp}
    assert result == data | {"modelTimestamp": timestamp}


def test_each_publisher_gets_its_latest_selection_under_a_safe_name(run, tmp_path):
    assert publish(run, tmp_path, model()) == 0
    assert_every_winner_leads(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"models.json", "floors"}
    assert {path.stem for path in (tmp_path / "floors").glob("*.json")} == {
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
def test_a_page_config_saved_on_windows_is_unwrapped(run, tmp_path, encoding):
    data = model()
    del data["floorsSchemaVersion"]
    (tmp_path / "page.json").write_text(json.dumps({"floors": {"data": data}}), encoding)
    assert (
        ftbi("floors", run, "--models", tmp_path / "page.json", "--out", tmp_path / "floors") == 0
    )
    assert published(tmp_path).keys() == {*model(), "modelTimestamp"}
    assert published(tmp_path)["floorsSchemaVersion"] == 2


def test_a_folder_holds_a_model_for_each_publisher(run, tmp_path, capsys):
    save_json(tmp_path / "models" / "news.example.json", with_group(default=1))
    save_json(tmp_path / "models" / "%2E.%2Fup.json", with_group(default=2))
    save_json(tmp_path / "models" / "con.json", with_group(default=3))
    save_json(tmp_path / "models" / "%4Eews.example.json", with_group(default=4))
    assert ftbi("floors", run, "--models", tmp_path / "models", "--out", tmp_path / "floors") == 0
    for default, name in enumerate(("news.example", "../up", "con", "News.example"), 1):
        assert published(tmp_path, name)["modelGroups"][1]["default"] == default
    assert "no file, for 1 of the publishers, such as é /" in capsys.readouterr().out


def test_one_bad_model_in_a_folder_fails_before_any_file_is_written(run, tmp_path):
    save_json(tmp_path / "models" / "con.json", model())
    save_json(tmp_path / "models" / "news.example.json", "{")
    assert ftbi("floors", run, "--models", tmp_path / "models", "--out", tmp_path / "floors") == 2
    assert not (tmp_path / "floors").exists()


@pytest.mark.parametrize("algorithms", [2, 3, 7, 64])
@pytest.mark.parametrize("explore", [0.0001, 0.025, 0.1, 1 / 3, 0.5])
def test_weights_are_whole_numbers_that_prebid_server_accepts(algorithms, explore):
    found = leader_weights(algorithms, 1, explore)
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
        (with_group(values=rules(100, 620)), None),
        (with_group(values=rules(100, 650)), "takes 65,000"),
        (model() | {"useFetchDataRate": 80}, "leaves 20% of traffic out"),
        (fields("size", "domain", "gptSlot"), None),
        (fields("size", "domain", "gptSlot", "mediaType"), "4 schema fields"),
        (with_group(values={"*|*": None}), "no floor at all"),
        (fields("country"), "unless the page defines that field.\n"),
        (fields("mediatype"), "Prebid Server drops the group"),
    ],
)
def test_a_model_that_only_some_set_ups_accept_gets_a_warning(run, tmp_path, capsys, data, warning):
    assert publish(run, tmp_path, data) == 0
    output = capsys.readouterr().out
    assert warning in output if warning else "Warning" not in output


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
    models, out = save_json(tmp_path / "models.json", model()), tmp_path / "floors"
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
    status = drained(
        *("stream", "--from", tmp_path / "in", "--to", tmp_path / "out"),
        *("--models", save_json(tmp_path / "models.json", model())),
        *("--floors-out", tmp_path / "floors"),
    )
    assert status == 0
    assert_every_winner_leads(tmp_path)


def test_a_stream_applies_pins_and_recovers_from_failures_with_no_new_auction(tmp_path):
    write_csv(tmp_path / "in" / "log.csv", log_rows())
    models, pin = save_json(tmp_path / "models.json", model()), tmp_path / "pin.json"
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", "--models", models
    command += "--floors-out", tmp_path / "floors", "--pin", pin
    assert drained(*command) == 0
    assert (
        ftbi("floors", "--models", models, "--out", tmp_path / "floors", "--publisher", "new") == 0
    )

    def wait_for(weights, publisher="news.example"):
        until(lambda: weights_in(published(tmp_path, publisher)) == weights, process)

    with hurried(*command, "--admin", ":0") as process:
        save_json(pin, {"*": "a1"})
        wait_for({"a1": 100}), wait_for({"a1": 100}, "new")
        save_json(models, "{")
        until(lambda: "models.json is not valid JSON" in ask(process, "/healthz")[1], process)
        pin.unlink()
        wait_for({"a1": 10, "a2": 90}), wait_for({"a1": 50, "a2": 50}, "new")
        shutil.rmtree(tmp_path / "floors")
        save_json(tmp_path / "floors", "a file is in the way")
        save_json(models, with_group(default=7))
        until(lambda: "cannot be written" in ask(process, "/healthz")[1], process)
        (tmp_path / "floors").unlink()
        until(lambda: ask(process, "/healthz")[0] == 200, process)
        assert published(tmp_path)["modelGroups"][1]["default"] == 7


@pytest.fixture
def updater(tmp_path):
    models = str(save_json(tmp_path / "models.json", model()))
    out, pin = str(tmp_path / "floors"), str(tmp_path / "pin.json")
    options = SimpleNamespace(
        models=models, floors_out=out, pin=pin, explore=None, holdout=None, keep=None
    )
    return floors_updater(options, str(tmp_path / "in"), Settings(algorithms=ALGORITHMS))


def test_a_workers_copy_follows_the_results_and_the_pins(updater, tmp_path):
    def has(weights):
        path = tmp_path / "floors/news.example.json"
        return path.exists() and weights_in(published(tmp_path)) == weights

    on_worker, results = (
        pickle.loads(pickle.dumps(updater)),
        Results(None, selection("a1", "other")),
    )
    with on_worker.in_background(results, follow=True):
        results.selections = results.selections | {"news.example": selection("a2")}
        until(lambda: has({"a1": 10, "a2": 90}))
        save_json(tmp_path / "pin.json", {"news.example": "a1"})
        until(lambda: has({"a1": 100}))
    assert weights_in(published(tmp_path, "other")) == {"a1": 90, "a2": 10}


def test_the_background_updater_publishes_one_last_time_on_exit(updater, tmp_path):
    with updater.in_background(Results(None, selection("a1"))) as notify:
        until((tmp_path / "floors/news.example.json").exists)
        notify([selection("a2")])
        save_json(tmp_path / "pin.json", {"other.example": "a1"})
    assert weights_in(published(tmp_path)) == {"a1": 10, "a2": 90}
    assert weights_in(published(tmp_path, "other.example")) == {"a1": 100}


def test_a_stream_takes_a_holdout_and_prunes(tmp_path, monkeypatch):
    clock, out = FakeClock(monkeypatch), tmp_path / "floors"
    models = save_json(tmp_path / "models.json", model())
    options = SimpleNamespace(
        models=str(models), floors_out=str(out), pin=None, explore=None, holdout=0.3
    )
    options.keep, timestamps = timedelta(days=1), []
    updater = floors_updater(options, str(tmp_path / "in"), Settings(algorithms=ALGORITHMS))
    for winner in ("a2", "a1", "a2"):
        with updater.in_background(Results(None, selection(winner))):
            pass
        updater._publisher.maintain()
        timestamps.append(published(tmp_path)["modelTimestamp"])
        clock.advance(2 * 86400)
    assert weights_in(published(tmp_path)) == {"a1": 30, "a2": 70}
    assert [bool(recorded(out, timestamp)) for timestamp in timestamps] == [False, True, True]


def test_pins_apply_without_results_and_other_publishers_keep_their_weights(run, tmp_path):
    assert publish(run, tmp_path, model()) == 0
    command = "floors", "--models", tmp_path / "models.json", "--out", tmp_path / "floors"
    before = published(tmp_path, "con")
    assert ftbi(*command, "--pin", save_json(tmp_path / "pin.json", {"../up": "a1"})) == 0
    assert weights_in(published(tmp_path, "../up")) == {"a1": 100}
    assert published(tmp_path, "con") == before
    assert ftbi(*command, "--pin", save_json(tmp_path / "pin.json", {"*": "a2"})) == 0
    assert [weights_in(published(tmp_path, name)) for name in WINNERS] == [{"a2": 100}] * 5


def test_a_file_that_cannot_be_written_fails_the_command_but_not_the_others(run, tmp_path, capsys):
    (tmp_path / "floors/%63on.json").mkdir(parents=True)
    assert publish(run, tmp_path, model()) == 2
    assert "cannot be written" in capsys.readouterr().err
    for name in WINNERS.keys() - {"con"}:
        assert weights_in(published(tmp_path, name))[WINNERS[name]] == 90


def test_a_timestamp_rises_with_each_change_and_every_file_can_be_looked_up(
    run, tmp_path, monkeypatch
):
    clock, files = [1_800_000_000], []
    monkeypatch.setattr(history, "time", SimpleNamespace(time=lambda: clock[0]))
    pin = save_json(tmp_path / "pin.json", {"*": "a2", "news.example": "A1"})
    for step, data, options in (
        (0, model(), ()),
        (50, model(), ()),
        (-9000, model(), ("--explore", "30%")),
        (0, model(), ("--pin", pin)),
        (0, with_group(default=1), ()),
        (90_000, model(), ()),
    ):
        clock[0] += step
        assert publish(run, tmp_path, data, *options) == 0
        files.append(published(tmp_path))
        (tmp_path / "floors" / "news.example.json").unlink()
    assert [file["modelTimestamp"] - 1_800_000_000 for file in files] == [0, 0, 1, 2, 3, 81_050]
    assert weights_in(files[3]) == {"a1": 100}
    drawn = [(g, file["modelTimestamp"]) for file in files for g in file["modelGroups"]]
    events = (auction(n, g["modelVersion"], g["modelWeight"], t) for n, (g, t) in enumerate(drawn))
    log = save(tmp_path / "log", b"".join(line(browser_event(event)) for event in events))
    assert ftbi("replay", log, "--published", tmp_path / "floors", "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["used"] == len(drawn) == 11
    assert "pinned" in (tmp_path / "out/history.csv").read_text()


def test_a_file_that_predates_the_history_is_recorded_and_superseded(run, tmp_path):
    old = model() | {"modelTimestamp": 4_000_000_000}
    save_json(tmp_path / "floors" / "news.example.json", old)
    assert publish(run, tmp_path, model()) == 0
    assert published(tmp_path)["modelTimestamp"] == 4_000_000_001
    assert recorded(tmp_path / "floors", 4_000_000_000) == [parse_floors(json.dumps(old).encode())]


def test_a_test_starts_with_an_even_split(run, tmp_path, capsys):
    models, out = save_json(tmp_path / "models.json", model()), tmp_path / "floors"
    command = "floors", "--models", models, "--out", out
    assert ftbi(*command) == 2 and "--publisher" in capsys.readouterr().err
    assert ftbi(*command, "--publisher", "news.example", "--publisher", "new/site") == 0
    assert weights_in(published(tmp_path)) == {"a1": 50, "a2": 50}
    timestamp = published(tmp_path, "new/site")["modelTimestamp"]
    assert ftbi(*command, run, "--publisher", "news.example", "--publisher", "new/site") == 0
    assert weights_in(published(tmp_path)) == {"a1": 10, "a2": 90}
    assert published(tmp_path, "new/site")["modelTimestamp"] == timestamp


@pytest.mark.parametrize(
    ("pins", "message"),
    [("{", "not valid JSON"), ([], "must be an object"), ({"*": "a9"}, "a9"), (None, "no such")],
)
def test_an_invalid_pin_file_is_refused(run, tmp_path, capsys, pins, message):
    pin = tmp_path / "pin.json" if pins is None else save_json(tmp_path / "pin.json", pins)
    assert publish(run, tmp_path, model(), "--pin", pin) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "floors").exists()


@pytest.mark.parametrize("algorithms", [2, 3, 5])
def test_any_shares_become_weights_that_starve_no_algorithm(algorithms):
    for shares in np.random.default_rng(0).dirichlet([0.5] * algorithms, 200):
        found = np.array(whole_weights(tuple(shares)))
        assert found.min() >= 1 and found.max() <= 100
        assert found / found.sum() == pytest.approx(shares, abs=0.01 * (algorithms - 1))
    assert whole_weights((0.37, 0.63)) == (37, 63) and whole_weights((0.2, 0, 0.8)) == (20, 0, 80)


@pytest.mark.parametrize("shares", [(0.5, 0.4), (0.7, 0.4), (1.1, -0.1), (0.5, 0.6, -0.1)])
def test_numbers_that_are_not_shares_give_no_weights(shares):
    with pytest.raises(ValueError, match="not shares"):
        whole_weights(shares)


def prebid_js(*paths):
    return json.loads(node("validate.mjs", *paths))


def test_prebid_js_accepts_our_files_and_refuses_broken_ones(run, tmp_path):
    ours = []
    for explore in ("10%", "0%", "2.5%"):
        assert publish(run, tmp_path / explore, model(), "--explore", explore) == 0
        ours += sorted((tmp_path / explore / "floors").glob("*.json"))
    unversioned = published(tmp_path / "10%")
    del unversioned["floorsSchemaVersion"]
    broken = (unversioned, with_group(modelWeight="90"), fields("country"))
    results = prebid_js(
        *ours, *(save_json(tmp_path / f"{i}.json", d) for i, d in enumerate(broken))
    )
    assert [result["valid"] for result in results] == [True] * 15 + [False] * 3
    for path, result in zip(ours, results, strict=False):
        assert result["data"]["modelGroups"] == json.loads(path.read_bytes())["modelGroups"]


def test_the_simulated_server_favours_the_lowest_weight_group(run, tmp_path):
    publish(run, tmp_path, model())
    assert server_shares(published(tmp_path)) == pytest.approx([11 / 101, 90 / 101])


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
def test_the_closed_loop_beats_an_even_split(tmp_path, policy):
    earned = run_days(tmp_path, 10, 100_000, 4, 300, policy)
    lifts = earned.loop / earned.even - 1
    assert lifts.mean() > 4 * lifts.std(ddof=1) / np.sqrt(len(lifts))
    assert earned.loop.sum() > earned.best_single.sum()
