"""Floors histories that earlier releases wrote; see tests/support/releases/freeze_floors.py."""

import json
import shutil
from types import SimpleNamespace

import pytest

from ftbi.connectors.floors_history import file_name
from ftbi.connectors.floors_history.segments import HEAD
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.formats.prebid.shares import parse_floors
from ftbi.prebid import history
from ftbi.prebid.service import FloorsService
from tests.support.logs import ftbi, read_csv, rows_counted, save
from tests.support.releases.freeze_floors import ESCAPED, NEWS, NO_RESULTS
from tests.support.serving import fetch, floors_path, recorded, serving, version_now, weights_in
from tests.support.streaming import stored

pytestmark = stored("floors-history")


@pytest.fixture
def published(path, tmp_path):
    return shutil.copytree(path / "published", tmp_path / "published")


@pytest.fixture
def results(path, tmp_path):
    assert ftbi("replay", path / "pairs.csv", "--out", tmp_path / "results") == 0
    return tmp_path / "results"


@pytest.fixture(params=[1_000_000_000, 4_000_000_000], ids=["clock behind", "clock ahead"])
def now(request, monkeypatch):
    monkeypatch.setattr(history, "time", SimpleNamespace(time=lambda: request.param))
    return request.param


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def changed(folder, before):
    """Returns the files that were altered or deleted, ignoring new ones."""
    after = contents(folder)
    return {file for file, content in before.items() if after.get(file) != content}


def last_served(path, publisher):
    """The old layout has a copy. Samples of the new one have served.json."""
    if (served := path / "served.json").exists():
        return json.loads(served.read_text())[publisher].encode()
    owner = None if publisher == NO_RESULTS else publisher
    return (path / "published/serve/ftbi-latest" / file_name(owner)).read_bytes()


def assert_has_the_stored_table(path, out):
    # The release that stored the table had no phases, so its policies went on choosing under a
    # pin. The estimates of each algorithm's revenue show that every share is the same.
    changed = {row["publisher"] for row in read_csv(out / "history.csv")}
    kept = "publisher", "day", "auctions", "earned", "revenue_a1", "revenue_a2"
    for ours, stored_row in zip(*(read_csv(f / "lift.csv") for f in (out, path)), strict=True):
        is_pinned = ours["publisher"] in changed or "" in map(ours.get, kept)
        for name in kept if is_pinned else stored_row:
            assert ours[name] == stored_row[name] or (ours[name], stored_row[name]) == (
                "",
                "0.000000",
            )


def assert_replays_to_the_stored_table(path, published, out):
    log = path / "prebid.log"
    assert ftbi("replay", log, "--published", published, "--algorithms=a1,a2", "--out", out) == 0
    assert_has_the_stored_table(path, out)
    assert rows_counted(out)["used"] == log.read_bytes().count(b"\n")


def test_the_log_replays_to_the_same_table(path, tmp_path):
    assert_replays_to_the_stored_table(path, path / "published", tmp_path / "out")


def test_a_history_among_the_logs_is_not_taken_for_one(path, published, tmp_path):
    shutil.copy(path / "prebid.log", published)
    options = "--published", published, "--algorithms=a1,a2", "--out", tmp_path / "out"
    assert ftbi("replay", published, *options) == 0
    assert_has_the_stored_table(path, tmp_path / "out")


def test_floors_continues_the_history(path, published, results, now, tmp_path):
    out, before = published / "floors", contents(published)
    command = "floors", results, "--models", path / "models.json", "--out", out
    assert ftbi(*command) == 0
    assert contents(published) == before

    assert ftbi(*command, "--pin", save(tmp_path / "pin.json", json.dumps({ESCAPED: "a2"}))) == 0
    name = file_name(ESCAPED)
    old, new = json.loads(before[out / name]), json.loads((out / name).read_bytes())
    assert weights_in(new) == {"a2": 100}
    assert new["modelTimestamp"] == max(now, old["modelTimestamp"] + 1)
    assert changed(published, before) == {out / name} | ({out / "history" / HEAD} & before.keys())
    assert_replays_to_the_stored_table(path, published, tmp_path / "out")


def test_serve_sends_the_same_files_and_etags(path, published, results):
    before, etags = contents(published), json.loads((path / "etags.json").read_text())
    options = "--models", path / "models.json", "--published", published / "serve"
    with serving(results, *options) as server:
        for publisher in (NEWS, ESCAPED, NO_RESULTS):
            response = fetch(server.public, url := floors_path(publisher))
            assert response.body == last_served(path, publisher)
            assert response.headers["ETag"] == etags[publisher]
            assert fetch(server.public, url, If_None_Match=etags[publisher]).status == 304
    assert contents(published) == before


def test_serve_continues_the_history(path, published, results, now, tmp_path):
    before, folder = contents(published), published / "serve"
    pin = save(tmp_path / "pin.json", json.dumps({"*": "a2"}))
    options = str(path / "models.json"), str(pin), None, str(folder)
    service = FloorsService(FolderSelectionReader(str(results)), *options)
    for publisher in (NEWS, ESCAPED, NO_RESULTS):
        old, new = json.loads(last_served(path, publisher)), version_now(service, publisher)
        assert new.weights == {"a2": 100}
        assert new.timestamp >= max(now, old["modelTimestamp"] + 1)
        assert recorded(folder, new.timestamp, publisher) == [parse_floors(new.content)]
    assert changed(published, before) == {folder / HEAD} & before.keys()
    assert_replays_to_the_stored_table(path, published, tmp_path / "out")


def test_serve_knows_that_there_were_results(path, published, tmp_path):
    options = str(path / "models.json"), None, None, str(published / "serve")
    service = FloorsService(FolderSelectionReader(str(tmp_path / "unmounted")), *options)
    assert "has no results" in service.publisher.problems()[0]
    assert version_now(service, NEWS).etag == json.loads((path / "etags.json").read_text())[NEWS]
