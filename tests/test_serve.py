"""`ftbi serve`."""

import json
import shutil
import signal
import socket
from datetime import timedelta

import pytest
from closed_loop import ALGORITHMS, model
from prebid_logs import auction, line, server_event
from serving import fetch, serving, weights_now
from streaming import until
from support import START, ftbi, replay, rows_counted, save

from ftbi.connectors.folder_sink import FolderSink
from ftbi.connectors.standing import FolderStanding
from ftbi.prebid.live import LiveFloors
from ftbi.schemas.outputs import Selections
from ftbi.schemas.settings import Settings

EVEN, FIRST, SECOND = ({"a1": first, "a2": 100 - first} for first in (50, 90, 10))
ODD_NAME = "News/é %2F?.example"


def select(folder, algorithm, *publishers):
    """As a stream would."""
    sink, settings = FolderSink(str(folder)), Settings(algorithms=ALGORITHMS, split=True)
    if not (folder / "manifest.json").exists():
        sink.take_over({"settings": settings.to_json(), "lateness_seconds": 0, "source": "x"})
    record = {"algorithm": algorithm, "timestamp": START, "settled": START, "rounds": 1}
    names = publishers or ["news.example"]
    sink.write([Selections([{"publisher": name, **record, "forecast": None} for name in names])])


@pytest.fixture
def models(tmp_path):
    return save(tmp_path / "models.json", json.dumps(model()))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    rows = [
        {"publisher": name, "timestamp": START + timedelta(0, n), "revenue_a1": 1, "revenue_a2": 2}
        for name in ("news.example", ODD_NAME)
        for n in range(9)
    ]
    models = save(folder / "models.json", json.dumps(model()))
    with serving(results := replay(folder, rows), "--models", models) as server:
        server.results = results
        yield server


@pytest.mark.xdist_group("serve")
class TestOneServer:
    def test_floors_come_with_the_headers_that_prebid_reads(self, server):
        assert server.weights() == server.weights(ODD_NAME) == SECOND
        path = "/floors/news.example.json?t=1"
        headers = (response := fetch(server.public, path, Origin="https://news.example")).headers
        assert headers["Content-Type"] == "application/json"
        assert headers["Access-Control-Allow-Origin"] == "*"
        assert 3900 < int(headers["max-age"]) == int(headers["Cache-Control"].split("=")[1])
        for held in (headers["ETag"], f'"other", W/{headers["ETag"]}'):
            again = fetch(server.public, path, If_None_Match=held)
            assert (again.status, again.body, again.headers["ETag"]) == (304, b"", headers["ETag"])
        assert fetch(server.public, path, If_None_Match='"other"').body == response.body
        assert fetch(server.public, path, "HEAD").headers["ETag"] == headers["ETag"]
        assert fetch(server.public, path, "OPTIONS").headers["Access-Control-Allow-Origin"] == "*"
        assert fetch(server.public, path, "POST").status == 405

    def test_the_public_address_gives_nothing_else_and_keeps_no_made_up_name(self, server):
        server.weights(), server.weights(ODD_NAME)
        before = sorted(server.results.rglob("*"))
        for path in (
            *("/", "/metrics", "/healthz", "/selection/news.example.json", "/report.html"),
            *("/floors/", "/floors/.json", "/floors/../run.json", "/floors/%FF.json"),
            f"/floors/{'x' * 1001}.json",
        ):
            assert fetch(server.public, path).status == 404, path
        for name in ("../run", "../../models", "\0a", "_others", *map(str, range(200))):
            assert server.weights(name) == EVEN
        assert sorted(server.results.rglob("*")) == before

    def test_the_admin_address(self, server):
        page = fetch(server.admin, "/")
        assert page.body == (server.results / "report.html").read_bytes()
        assert "Access-Control-Allow-Origin" not in page.headers
        selection = json.loads(fetch(server.admin, "/selection/news.example.json").body)
        assert selection["algorithm"] == "a2"
        assert fetch(server.admin, "/selection/other.json").status == 404
        assert fetch(server.admin, "/healthz").body == b"ok\n"
        assert b"ftbi_publishers 2.0" in fetch(server.admin, "/metrics").body


def test_it_follows_a_stream_and_keeps_the_last_good_floors_through_all_that_breaks(
    tmp_path, models
):
    live, pin, kept = tmp_path / "live", tmp_path / "pin.json", tmp_path / "published"
    command = live, "--models", models, "--pin", pin, "--published", kept
    with serving(*command) as server:
        files = [server.wait_for(EVEN)]
        server.wait_for_health(200, "no results")
        select(live, "a2")
        files.append(server.wait_for(SECOND))
        save(pin, '{"news.example": "a1", "*": "a2"}')
        files.append(server.wait_for({"a1": 100}))
        assert server.weights("unknown.example") == {"a2": 100}
        for path in (pin, models, live / "selection/news.example.json", live / "manifest.json"):
            good = path.read_bytes()
            save(path, good[:-9])
            server.wait_for_health(503, path.name)
            assert server.floors() == files[-1]
            save(path, good)
            server.wait_for_health(200)
        assert server.floors() == files[-1]
        pin.unlink()
        files.append(server.wait_for(SECOND))
        kept.rename(tmp_path / "away")
        save(kept, "a file is in the way")
        select(live, "a1")
        server.wait_for_health(200)
        while fetch(server.admin, "/healthz").status == 200:
            assert server.floors() == files[-1]
        kept.unlink()
        shutil.copytree(tmp_path / "away", kept, dirs_exist_ok=True)
        files.append(server.wait_for(FIRST))
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 0 and "Traceback" not in server.process.said()
    live.rename(tmp_path / "unmounted")
    with serving(*command) as server:
        assert server.floors() == files[-1]
        server.wait_for_health(503, "no results")
        (tmp_path / "unmounted").rename(live)
        server.wait_for_health(200)
        assert server.floors() == files[-1]
    stamps = [file["modelTimestamp"] for file in files]
    assert stamps == sorted({*stamps})
    drawn = [(g, file["modelTimestamp"]) for file in files for g in file["modelGroups"]]
    events = (auction(n, g["modelVersion"], g["modelWeight"], t) for n, (g, t) in enumerate(drawn))
    log = save(tmp_path / "log", b"".join(line(server_event(event)) for event in events))
    assert ftbi("replay", log, "--published", kept, "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["used"] == len(drawn)


def test_a_failure_that_nobody_foresaw_shows_and_passes(tmp_path, models, monkeypatch):
    select(tmp_path / "live", "a1")
    results = FolderStanding(str(tmp_path / "live"))
    live = LiveFloors(results, str(models), None, None, str(tmp_path / "published"))
    monkeypatch.setattr(results, "refresh", lambda: 1 / 0)
    with live.following():
        assert "not being followed" in until(live.problems)[0] and weights_now(live) == FIRST
        monkeypatch.undo()
        select(tmp_path / "live", "a2")
        until(lambda: weights_now(live) == SECOND and not live.problems())


def test_with_a_folder_of_models_only_those_publishers_have_floors(tmp_path):
    select(tmp_path / "live", "a1")
    for name in ("news.example", "new.example"):
        save(tmp_path / f"models/{name}.json", json.dumps(model()))
    results = FolderStanding(str(tmp_path / "live"))
    live = LiveFloors(results, str(tmp_path / "models"), None, None, str(tmp_path / "published"))
    names = "news.example", "new.example", "other.example", "../models/new.example"
    assert [weights_now(live, name) for name in names] == [FIRST, EVEN, None, None]


def test_what_cannot_work_is_refused_at_the_start(tmp_path, models, capsys):
    select(live := tmp_path / "live", "a1")
    other = save(tmp_path / "other.json", json.dumps(model(["x", "y"])))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, message in (
            ((live, "--models", other), "one group for each of a1, a2"),
            ((models, "--models", models), "is a file"),
            ((live, "--models", models, "--pin", other), "pins currency to USD"),
            ((live, "--models", models, "--published", other), "other.json"),
            ((live, "--models", models, "--admin", f":{taken.getsockname()[1]}"), "in use"),
        ):
            assert ftbi("serve", "--listen", ":0", "--admin", ":0", *arguments) == 2
            assert message in capsys.readouterr().err
