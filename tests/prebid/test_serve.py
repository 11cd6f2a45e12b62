"""`ftbi serve`."""

import json
import re
import shutil
import signal
import socket
import time
from datetime import timedelta
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.connectors.results.sinks.folder_sink import FolderSink
from ftbi.prebid import history
from ftbi.prebid.service import FloorsService
from ftbi.schemas.outputs import Selections
from ftbi.schemas.settings import Settings
from ftbi.schemas.status import ReaderStatus
from tests.support.inputs.prebid_logs import auction, line, server_event
from tests.support.logs import START, ftbi, replay, rows_counted, save
from tests.support.serving import fetch, serving, version_now, weights_now
from tests.support.simulations.closed_loop import ALGORITHMS, model, selection
from tests.support.streaming import ask, hurried, metric, running, until

EVEN, FIRST, SECOND = ({"a1": first, "a2": 100 - first} for first in (50, 90, 10))
ODD_NAME = "News/é %2F?.example"


def select(folder, algorithm, *publishers):
    """Writes selections as a stream would."""
    sink, settings = FolderSink(str(folder)), Settings(algorithms=ALGORITHMS, split=True)
    if not (folder / "manifest.json").exists():
        sink.take_over({"settings": settings.to_json(), "lateness_seconds": 0, "source": "x"})
    names = publishers or ["news.example"]
    sink.write([Selections([selection(algorithm, name) for name in names])])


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
        *for_caches, for_java = headers["Cache-Control"].split(", ")
        assert for_caches == ["no-cache", "s-maxage=0"]
        assert int(headers["max-age"]) > 3900 and for_java == f"max-age={headers['max-age']}"
        for cached in (headers["ETag"], f'"other", W/{headers["ETag"]}'):
            again = fetch(server.public, path, If_None_Match=cached)
            assert (again.status, again.body, again.headers["ETag"]) == (304, b"", headers["ETag"])
        assert fetch(server.public, path, If_None_Match='"other"').body == response.body
        assert fetch(server.public, path, "HEAD").headers["ETag"] == headers["ETag"]
        assert fetch(server.public, path, "OPTIONS").headers["Access-Control-Allow-Origin"] == "*"
        assert fetch(server.public, path, "POST").status == 405

    def test_the_public_address_serves_nothing_else_and_stores_no_made_up_name(self, server):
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
        assert fetch(server.admin, "/", If_None_Match=page.headers["ETag"]).status == 304
        assert fetch(server.admin, "/", If_None_Match='"other"').body == page.body
        record = json.loads(fetch(server.admin, "/selection/news.example.json").body)
        assert record["algorithm"] == "a2"
        assert fetch(server.admin, "/selection/other.json").status == 404
        assert fetch(server.admin, "/healthz").body == b"ok\n"
        assert b"ftbi_publishers 2.0" in fetch(server.admin, "/metrics").body
        assert fetch(server.admin, "/healthz", "POST").status == 405
        missing = fetch(server.admin, "/other")
        assert missing.status == 404
        assert missing.body == b"there are /, /selection/<publisher>.json, /metrics and /healthz\n"


def test_with_no_models_it_serves_selections_and_the_report(tmp_path, capsys):
    select(live := tmp_path / "live", "a2")
    with running("serve", live, "--admin", ":0") as process:
        status, text = ask(process, "/selection/news.example.json")
        record = json.loads(text)
        assert (status, record["algorithm"]) == (200, "a2")
        assert record["valid_until"].startswith("2026-01-14T00:00:00")
        select(live, "a1")
        until(lambda: '"a1"' in ask(process, "/selection/news.example.json")[1], process)
        assert ask(process, "/healthz") == (200, "ok\n") and metric(process, "publishers") == 1
        assert "<title>Lift report" in ask(process, "/")[1]
        save(live / "selection/news.example.json", "{")
        until(lambda: ask(process, "/healthz")[0] == 503, process)
    assert not (live / "published").exists()
    assert ftbi("serve", live, "--pin", "pin.json") == 2
    assert "--pin applies to floors files, so it needs --models" in capsys.readouterr().err


def test_it_follows_a_stream_and_serves_the_last_good_floors_through_failures(tmp_path, models):
    live, pin, published = tmp_path / "live", tmp_path / "pin.json", tmp_path / "published"
    command = live, "--models", models, "--pin", pin, "--published", published
    with serving(*command, start=hurried) as server:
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
        published.rename(tmp_path / "away")
        save(published, "a file is in the way")
        select(live, "a1")
        server.wait_for_health(200)
        while fetch(server.admin, "/healthz").status == 200:
            assert server.floors() == files[-1]
        published.unlink()
        shutil.copytree(tmp_path / "away", published, dirs_exist_ok=True)
        files.append(server.wait_for(FIRST))
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 0 and "Traceback" not in server.process.output()
    live.rename(tmp_path / "unmounted")
    with serving(*command, start=hurried) as server:
        assert server.floors() == files[-1]
        server.wait_for_health(503, "no results")
        (tmp_path / "unmounted").rename(live)
        server.wait_for_health(200)
        assert server.floors() == files[-1]
    timestamps = [file["modelTimestamp"] for file in files]
    assert timestamps == sorted({*timestamps})
    drawn = [(g, file["modelTimestamp"]) for file in files for g in file["modelGroups"]]
    events = (auction(n, g["modelVersion"], g["modelWeight"], t) for n, (g, t) in enumerate(drawn))
    log = save(tmp_path / "log", b"".join(line(server_event(event)) for event in events))
    assert ftbi("replay", log, "--published", published, "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["used"] == len(drawn)


def test_an_unexpected_error_is_reported_until_it_clears(tmp_path, models, monkeypatch):
    select(tmp_path / "live", "a1")
    results = FolderSelectionReader(str(tmp_path / "live"))
    service = FloorsService(results, str(models), None, None, str(tmp_path / "published"))
    monkeypatch.setattr(results, "refresh", lambda: 1 / 0)
    with service.running():
        assert "not being followed" in until(service.publisher.problems)[0]
        assert weights_now(service) == FIRST
        monkeypatch.undo()
        select(tmp_path / "live", "a2")
        until(lambda: weights_now(service) == SECOND and not service.publisher.problems())


def test_a_publishers_first_own_file_is_later_than_the_shared_one(tmp_path, models, monkeypatch):
    """If they had one timestamp, auctions drawn from the shared file would be rejected."""
    monkeypatch.setattr(history, "time", SimpleNamespace(time=lambda: 1_800_000_000))
    results, published = FolderSelectionReader(str(tmp_path / "live")), tmp_path / "published"
    service = FloorsService(results, str(models), None, None, str(published))
    shared = version_now(service)
    select(tmp_path / "live", "a2")
    with service.running():
        until(lambda: weights_now(service) == SECOND)
    own = version_now(service)
    assert (shared.weights, shared.timestamp, own.timestamp) == (EVEN, 1_800_000_000, 1_800_000_001)
    draws = [(*draw, v.timestamp) for v in (shared, own) for draw in v.weights.items()]
    events = (server_event(auction(number, *draw)) for number, draw in enumerate(draws))
    log = save(tmp_path / "log", b"".join(map(line, events)))
    assert ftbi("replay", log, "--published", published, "--out", tmp_path / "out") == 0
    assert rows_counted(tmp_path / "out")["used"] == 4


def test_with_a_folder_of_models_only_those_publishers_have_floors(tmp_path):
    select(tmp_path / "live", "a1")
    for name in ("news.example", "new.example"):
        save(tmp_path / f"models/{name}.json", json.dumps(model()))
    results = FolderSelectionReader(str(tmp_path / "live"))
    service = FloorsService(
        results, str(tmp_path / "models"), None, None, str(tmp_path / "published")
    )
    names = "news.example", "new.example", "other.example", "../models/new.example"
    assert [weights_now(service, name) for name in names] == [FIRST, EVEN, None, None]


def test_unusable_options_are_refused_at_startup(tmp_path, models, capsys):
    select(live := tmp_path / "live", "a1")
    other = save(tmp_path / "other.json", json.dumps(model(["x"])))
    with socket.create_server(("127.0.0.1", 0)) as occupied:
        for arguments, message in (
            ((live, "--models", other), "two or more groups"),
            ((models, "--models", models), "is a file"),
            ((live, "--models", models, "--published", other), "other.json"),
            ((live, "--models", models, "--admin", f":{occupied.getsockname()[1]}"), "in use"),
        ):
            assert ftbi("serve", "--listen", ":0", "--admin", ":0", *arguments) == 2
            assert message in capsys.readouterr().err


def test_serve_says_when_a_streams_results_are_stale(tmp_path, models):
    select(live := tmp_path / "live", "a2")
    status = ReaderStatus(time=time.time() - 100, sequence=1, watermark=0, version="0")
    FolderSink(str(live)).write_statuses([status])
    with serving(live, "--models", models) as server:
        server.wait_for_health(503, "the results are stale")
        assert server.weights() == SECOND and metric_of(server, "status_age_seconds") >= 100
        assert metric_of(server, "watermark_lag_seconds") > metric_of(server, "results_age_seconds")
        FolderSink(str(live)).write_statuses([replace(status, time=time.time() + 1000)])
        server.wait_for_health(200)


def metric_of(server, name):
    (value,) = re.findall(
        rf"^ftbi_{name} (.*)", fetch(server.admin, "/metrics").body.decode(), re.M
    )
    return float(value)
