"""The recipe of docs/prebid.md, with the real Prebid.js in Chromium and a mock bidder."""

import json
import random
import re
import signal
import threading
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from ftbi.formats.totals.key_values import NO_MODEL, SKIPPED
from tests.support.logs import ftbi, read_csv, rows_counted, save
from tests.support.prebid_js import PREBID, node
from tests.support.services.nginx import DEPLOY, Deployment
from tests.support.serving import Server, fetch, serving
from tests.support.streaming import ask, metric, running, until

DOCS = Path(__file__).parents[2] / "docs"
RECIPE = (DOCS / "prebid.md").read_text("utf-8")
MODELS = re.search(r"<<'END'\n(.*?)\nEND", RECIPE, re.DOTALL)[1]
SETTINGS = re.search(r"```js\n(.*?)```", RECIPE, re.DOTALL)[1]
TAGGING = re.search(r"## Tell the ad server.*?```js\n(.*?)```", RECIPE, re.DOTALL)[1]
COPYING = re.search(r'pbjs.onEvent\("requestBids".*?\n  }\);', SETTINGS, re.DOTALL)[0]
SEGMENT = re.search(r"```js\n(.*?)```", (DOCS / "segments.md").read_text("utf-8"), re.DOTALL)[1]
AD_SERVER = (PREBID / "ad_server.js").read_text("utf-8")
CONSENT_PLATFORM = """window.__tcfapi = (command, version, callback) => {
  const all = {consents: Object.fromEntries([...Array(11).keys()].map((n) => [n, true]))};
  const data = {gdprApplies: true, eventStatus: "tcloaded", tcString: "CPxk9AAPxk9AAAGABCEN"};
  callback({...data, purpose: all, vendor: all, specialFeatureOptins: {1: true}}, true);
};"""
AUCTIONS_PER_VIEW = 15
RUN_AUCTIONS = """async (count) => {
  await new Promise((ready) => pbjs.que.push(ready));
  const mediaTypes = {banner: {sizes: [[300, 250]]}};
  const unit = (code) => ({code, mediaTypes, bids: [{bidder: "mock"}]});
  for (let n = 0; n < count; n++) {
    await pbjs.requestBids({adUnits: [unit("top"), unit("side")], timeout: 60000});
  }
}"""


class Site(BaseHTTPRequestHandler):
    """The publisher's page, a bidder that bids a little over any floor that it can afford, and a
    collector of events."""

    def log_message(self, *_):
        pass

    def reply(self, body, content_type):
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        if self.path == "/prebid.js":
            return self.reply(self.server.prebid, "text/javascript")
        page = f'<script>{CONSENT_PLATFORM}</script><script src="/prebid.js"></script>'
        page += f"<script>{self.server.settings}</script>"
        self.reply(page.encode(), "text/html")

    def do_POST(self):
        body, site = self.rfile.read(int(self.headers["Content-Length"])), self.server
        with site.lock:
            if self.path == "/prebid":
                with site.log.open("ab") as log:
                    record = {"time": datetime.now(UTC).isoformat(), "body": body.decode()}
                    log.write(json.dumps(record).encode() + b"\n")
                site.events += 1
                return self.reply(b"", "text/plain")
            asks = [(ask, site.random.uniform(*site.values)) for ask in json.loads(body)]
            bids = [
                {"id": ask["id"], "cpm": round(floor + 0.1 * (value - floor), 4)}
                for ask, value in asks
                if value > (floor := ask.get("floor", 0))
            ]
        self.reply(json.dumps(bids).encode(), "application/json")


@pytest.fixture(scope="module")
def prebid():
    return node("bundle.mjs")


@pytest.fixture
def site(tmp_path, prebid):
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as site:
        site.prebid, site.log = prebid, save(tmp_path / "logs/events.log", "")
        site.random, site.lock, site.events = random.Random(0), threading.Lock(), 0
        site.values = 0.7, 2
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        yield site
        site.shutdown()


@pytest.fixture
def page(browser):
    with closing(browser.new_page(ignore_https_errors=True)) as page:
        yield page


def test_without_the_recipes_consent_rule_no_event_is_sent(site, page):
    here = f"http://127.0.0.1:{site.server_port}"
    settings = re.sub(r"https://\w+\.example\.com", here, SETTINGS)
    for exceptions in ("[]", '["generic"]'):
        site.settings = settings.replace('["generic"]', exceptions)
        page.goto(f"{here}/")
        page.evaluate(RUN_AUCTIONS, 3)
        page.wait_for_timeout(1000)  # The adapter sends a batch after 100 ms.
    until(lambda: site.events >= 3)
    assert site.events == 3


def test_a_floor_min_above_both_models_gives_a_warning(site, page, tmp_path, capsys):
    here, published = f"http://127.0.0.1:{site.server_port}", tmp_path / "published"
    models, site.values = save(tmp_path / "models.json", MODELS), (3, 4)
    with serving(tmp_path / "live", "--models", models, "--published", published) as server:
        site.settings = (
            SETTINGS.replace("https://floors.example.com", f"http://127.0.0.1:{server.public}")
            .replace("https://events.example.com", here)
            .replace("auctionDelay: 500", "floorMin: 2, auctionDelay: 60000")
        )
        page.goto(f"{here}/")
        page.evaluate(RUN_AUCTIONS, 120)
        until(lambda: site.events == 120)
    assert ftbi("replay", site.log, "--published", published, "--out", tmp_path / "out") == 0
    assert "high and low sent the same floors" in "".join(capsys.readouterr())


def open_tagged(site, page, floors, copying=COPYING):
    """A page with the recipe's lines for the ad server, whose tag loads after them."""
    config = f"pbjs.setConfig({json.dumps({'floors': floors})});"
    site.settings = "\n".join([copying, TAGGING, AD_SERVER, config])
    page.goto(f"http://127.0.0.1:{site.server_port}/")


def value_for(draw):
    if not draw or draw.get("skippedReason") == "not_found":
        return NO_MODEL
    return SKIPPED if draw["skipped"] else draw["modelVersion"]


def floors_data(**more):
    data = json.loads(MODELS)
    groups = [group | {"modelWeight": 50} for group in data["modelGroups"]]
    return {"data": data | {"modelGroups": groups} | more}


@pytest.mark.parametrize("bids", [True, False])
@pytest.mark.parametrize("shared_units", [False, True])
def test_each_ad_request_names_the_model_of_its_own_auction(site, page, bids, shared_units):
    open_tagged(site, page, floors_data(skipRate=30))
    site.values = (3, 4) if bids else (-2, -1)
    page.evaluate("shared => runConcurrently(15, shared)", shared_units)
    requests, rounds = page.evaluate("adRequests"), defaultdict(set)
    assert len(requests) == 15 * 4
    for request in requests:
        value, auction = request["targeting"]["ftbi"], request["auction"]
        assert value == value_for(auction["draw"])
        assert ("hb_pb" in request["targeting"]) == bids
        # The floor that the bidder was sent shows the model without relying on its label.
        assert auction["floors"] == [{"low": 0.3, "high": 0.8, SKIPPED: None}[value]]
        rounds[auction["round"]].add(value)
    assert {"low", "high", SKIPPED} in rounds.values()


def test_without_the_recipes_copies_concurrent_auctions_are_logged_under_one_model(site, page):
    open_tagged(site, page, floors_data(), copying="")
    page.evaluate("runConcurrently(15, true)")
    auctions = [request["auction"] for request in page.evaluate("adRequests")]
    assert len({(each["round"], value_for(each["draw"])) for each in auctions}) == 15
    assert {("low", 0.8), ("high", 0.3)} <= {(value_for(a["draw"]), *a["floors"]) for a in auctions}


@pytest.mark.parametrize("floors", [{}, {"enabled": False}, {"skipRate": 100}])
def test_an_auction_with_no_floors_says_so(site, page, floors):
    open_tagged(site, page, floors)
    page.evaluate("runConcurrently(1)")
    requests = page.evaluate("adRequests")
    assert [request["targeting"]["ftbi"] for request in requests] == [NO_MODEL] * 4
    assert {value_for(request["auction"]["draw"]) for request in requests} == {NO_MODEL}


def test_no_ad_request_inherits_an_earlier_auctions_value(site, page):
    def request_after(script):
        page.evaluate(script)
        return page.evaluate("adRequests.at(-1).targeting.ftbi")

    def use_only(name):
        floors = floors_data()
        floors["data"]["modelGroups"][1:] = []
        floors["data"]["modelGroups"][0]["modelVersion"] = name
        page.evaluate("floors => pbjs.setConfig({floors})", floors)

    open_tagged(site, page, {})
    use_only("first")
    assert request_after("runAuction({adUnits: [unit('top')]})") == "first"
    assert request_after("refresh(['top'])") is None
    use_only("failsafe")
    assert request_after("refreshBeforeTheEnd('top')") == "failsafe"
    use_only("no-bidder")
    assert request_after("runAuction({adUnits: [unit('top', 'absent')]})") == "no-bidder"
    assert request_after("refresh(['unsold'])") is None
    page.evaluate("pbjs.addAdUnits([unit('top'), unit('side')])")
    assert request_after("runAuction({adUnitCodes: ['top']})") == "no-bidder"
    page.evaluate("pbjs.setConfig({floors: {enabled: false}})")
    assert request_after("runAuction({adUnitCodes: ['side']})") == NO_MODEL
    assert request_after("runAuction({adUnits: [unit('top')]})") == NO_MODEL


def test_two_segments_move_to_different_steps_of_a_ladder(site, page, tmp_path):
    here, publisher = f"http://127.0.0.1:{site.server_port}", f"127.0.0.1:{site.server_port}"
    live, models, published = (tmp_path / name for name in ("live", "models.json", "published"))
    today = {"schema": {"fields": ["mediaType"]}, "values": {"video": 9}, "default": 1}
    assert (
        ftbi(
            "ladder",
            save(tmp_path / "today.json", json.dumps(today)),
            "--scale=0.25,4",
            "--out",
            models,
        )
        == 0
    )
    published.mkdir()
    dear, cheap = {"country": "USA", "device": "a|b/é"}, {"country": "BRA", "device": None}

    def view(visitor, values):
        """Loads the page, and returns the models and weights that Prebid.js drew."""
        script = SEGMENT + re.sub(r"url: `.*`", "url", SETTINGS)
        script = script.replace("https://floors.example.com", f"http://127.0.0.1:{server.public}")
        script = script.replace("https://events.example.com", here).replace(": 500", ": 60000")
        site.settings, site.values = f"const visitor = {json.dumps(visitor)};\n{script}", values
        expected = site.events + AUCTIONS_PER_VIEW
        page.goto(f"{here}/")
        page.evaluate(RUN_AUCTIONS, AUCTIONS_PER_VIEW)
        until(lambda: site.events == expected)
        lines = site.log.read_text().splitlines()[-AUCTIONS_PER_VIEW:]
        events = [event["args"] for line in lines for event in json.loads(json.loads(line)["body"])]
        draws = [event["bidderRequests"][0]["bids"][0]["floorData"] for event in events]
        for draw, event in zip(draws, events, strict=True):
            floors = {bid["floorData"]["floorValue"] for bid in event["bidsReceived"]}
            assert floors <= {float(draw["modelVersion"][1:])}
        return {draw["modelVersion"] for draw in draws if draw["modelWeight"] >= 80}

    options = (
        "--published",
        published,
        "--segment=country,device",
        "--policy=forecast",
        "--admin=:0",
    )
    with (
        serving(live, "--models", models, "--published", published) as server,
        running(
            "stream", "--from", site.log.parent, "--to", live, *options, "--lateness=2s"
        ) as streaming,
    ):
        until(
            lambda: [view(dear, (4.5, 6)), view(cheap, (0.3, 0.9))] == [{"x4"}, {"x0.25"}],
            streaming,
        )
        view({"country": "FRA", "device": "tv"}, (1, 2))
        until(lambda: metric(streaming, "rows_read_total") == site.events, streaming)
        streaming.send_signal(signal.SIGTERM)
        assert streaming.wait(120) == 0

    assert rows_counted(live)["rejected"] == 0
    rows = read_csv(live / "segments.csv")
    assert {row["publisher"] for row in rows} == {publisher}
    assert [row["segment"] for row in rows] == ["BRA|", "FRA|tv", "USA|a\\|b/é"]
    assert {row["sample_ratio_mismatch"] for row in rows} == {"false"}


def test_the_weights_move_to_the_better_floor_and_to_one_that_joins(site, page, tmp_path):
    """Through the nginx configuration of deploy/, and with its ftbi.toml."""
    deployment, publisher = Deployment(tmp_path), f"127.0.0.1:{site.server_port}"
    live, pin = tmp_path / "lib/ftbi/live", tmp_path / "etc/ftbi/pin.json"
    models = save(tmp_path / "etc/ftbi/models.json", MODELS)
    save(tmp_path / "etc/ftbi/publishers.txt", publisher)
    (tmp_path / "lib/ftbi/published").mkdir(parents=True)
    config, events = ("--config", deployment.config), []

    def view():
        """Loads the page, and returns the models and weights that Prebid.js drew."""

        def new_lines():
            lines = deployment.log.read_text().split("\n")[before:-1]
            return len(lines) == AUCTIONS_PER_VIEW and lines

        before = deployment.log.read_text().count("\n")
        page.goto(f"http://{publisher}/")
        page.evaluate(RUN_AUCTIONS, AUCTIONS_PER_VIEW)
        batches = [json.loads(json.loads(line)["body"]) for line in until(new_lines)]
        events.extend(batches)
        draws = [event["args"]["bidderRequests"][0]["bids"][0]["floorData"] for (event,) in batches]
        return {(draw["modelVersion"], draw["modelWeight"]) for draw in draws}

    with (
        deployment.nginx(),
        running("serve", *config) as serve,
        running("stream", *config, "--lateness", "2s") as streaming,
    ):
        server, settings = (
            Server(serve),
            re.sub(r"https://\w+\.example\.com", deployment.url, SETTINGS),
        )
        site.settings = settings.replace("auctionDelay: 500", "auctionDelay: 60000")  # For load.
        assert view() <= {("low", 50), ("high", 50)}
        until(lambda: any(m == "high" and weight >= 80 for m, weight in view()), streaming)
        deployment.rotate_log()
        # Bidders begin to value the page more, and a model with a higher floor joins.
        data = json.loads(MODELS)
        data["modelGroups"].append(
            data["modelGroups"][0] | {"modelVersion": "top", "values": {"banner": 3}}
        )
        site.values = 3.5, 5
        save(models, json.dumps(data))
        until(lambda: any(m == "top" and weight >= 80 for m, weight in view()), streaming)
        deployment.rotate_log()
        save(pin, '{"*": "low"}')
        server.wait_for({"low": 100}, publisher)
        assert view() == {("low", 100)}
        until(lambda: metric(streaming, "rows_read_total") == len(events), streaming)
        exposed = (fetch(server.admin, "/metrics").body.decode(), ask(streaming, "/metrics")[1])
        alerts = (DEPLOY / "prometheus/alerts.yml").read_text()
        for name in re.findall(r"(?:ftbi|process)_\w+", alerts):
            assert re.search(rf"^{name}\b", "\n".join(exposed), re.MULTILINE), name
        streaming.send_signal(signal.SIGTERM)
        assert streaming.wait(120) == 0
    used = len(events)
    assert rows_counted(live) == {"read": used, "used": used, "duplicate": 0, "rejected": 0}
    (row,) = read_csv(live / "publishers.csv")
    assert (row["publisher"], row["auctions"]) == (publisher, str(used))
    assert row["sample_ratio_mismatch"] == "false"
    changes = [(change["algorithm"], change["event"]) for change in read_csv(live / "history.csv")]
    assert changes == [("top", "joined"), ("low", "pinned")]
