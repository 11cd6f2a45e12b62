"""A floors file for each segment: served, written, pinned, recorded, and found again."""

import json
from datetime import timedelta
from urllib.parse import quote, unquote

import pytest

from ftbi.connectors.floors_history import file_name, key_named
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.options import ReadOptions
from ftbi.formats.prebid.blocks import EventReader
from ftbi.schemas.segments import key_of, state_key
from ftbi.schemas.times import SECOND
from tests.support.drivers import DRIVERS, Serve
from tests.support.inputs import prebid_logs
from tests.support.logs import START, ftbi, read_csv, replay, rows_counted, save
from tests.support.segments import EVEN, site
from tests.support.serving import FakeClock, fetch, serving, weights_in
from tests.support.simulations.closed_loop import model, selection

NEWS = "news.example"
FIRST, SECOND_WINS = {"a1": 90, "a2": 10}, {"a1": 10, "a2": 90}
ODD = ["", "..", "../up", "a/b", "%41", "A", "a", "<b>é", "-rf", "x" * 900, "x" * 899 + "y"]
each_driver = pytest.mark.parametrize("kind", DRIVERS)


def chosen(**segments):
    """Each has an algorithm and a turnover."""
    found = (
        selection(algorithm) | {"segment": name, "rounds": 1000, "turnover_micros": turnover}
        for name, (algorithm, turnover) in segments.items()
    )
    return {key_of(each): each for each in found}


TWO = chosen(USA=("a2", 9), BRA=("a1", 1))


@pytest.fixture
def clock(monkeypatch):
    return FakeClock(monkeypatch, round(START.timestamp()) - 60)


@pytest.fixture
def start(tmp_path, clock):
    def started(kind, **options):
        models = save(tmp_path / "models/all.json", json.dumps(model()))
        return kind(models, tmp_path / "out", segment=("country",), **options)

    return started


def weights(driver, *segments):
    return [weights_in(driver.file(state_key(NEWS, segment))) for segment in segments]


@each_driver
def test_each_has_its_own_weights_holdout_and_pin(start, kind, tmp_path, clock):
    driver = start(kind, holdout=0.2, pin=(pin := save(tmp_path / "pin.json", "{}")))
    driver.apply(TWO)
    usa, bra, whole = weights(driver, "USA", "BRA", None)
    assert usa == whole and bra == FIRST and 0.2 <= usa["a1"] / sum(usa.values()) < 0.22

    for pins, expected in (
        ({NEWS: {"BRA": "a2", "FRA": "a1"}}, [usa, {"a2": 100}, {"a1": 100}, whole]),
        ({NEWS: {"BRA": "a2", "*": "a1"}}, [{"a1": 100}, {"a2": 100}, {"a1": 100}, {"a1": 100}]),
        ({"*": "a2"}, [{"a2": 100}] * 4),
        ({}, [usa, bra, whole, whole]),
    ):
        save(pin, json.dumps(pins))
        clock.advance(5)
        driver.apply(TWO)
        assert weights(driver, "USA", "BRA", "FRA", None) == expected


@each_driver
def test_a_segment_that_has_no_results_any_more_follows_its_publisher(start, kind, clock):
    start(kind).apply(TWO)
    clock.advance(5)
    (driver := start(kind)).apply(chosen(USA=("a2", 9)))
    assert weights(driver, "BRA") == [SECOND_WINS]


def test_a_segments_pin_outlives_a_broken_pin_file(start, tmp_path, clock):
    driver = start(Serve, pin=save(tmp_path / "pin.json", json.dumps({NEWS: {"BRA": "a2"}})))
    driver.apply(TWO)
    save(tmp_path / "pin.json", "{")
    driver.start()
    driver.apply(TWO)
    assert weights(driver, "BRA", "USA") == [{"a2": 100}, SECOND_WINS] and driver.problems()


def test_names_stay_text_and_apart_on_disk():
    keys = [state_key(p, s) for p in (NEWS, "history", "a.json", "a", "../") for s in (*ODD, None)]
    names = [*map(file_name, keys)]
    folders = {name.partition("/")[0] for name in names if "/" in name}
    assert len({*names}) == len(keys) and folders.isdisjoint({*names, "history", ".."})
    assert all(name.count("/") <= 1 and len(name) < 255 and "/.." not in name for name in names)
    assert [key_named(n) for n, key in zip(names, keys, strict=True) if len(key) < 99] == [
        key for key in keys if len(key) < 99
    ]
    assert file_name(state_key(NEWS, "USA|phone")) == "news.example/USA|phone.json"


def test_served_and_written_from_a_replay(tmp_path):
    means = {"USA": (1, 3), "BRA": (1, 0.5)} | dict.fromkeys(ODD, (1, 2))
    rows = site(means, count=400, days=1)
    results, models = (
        replay(tmp_path, rows, "--segment=country"),
        save(tmp_path / "m/m.json", json.dumps(model())),
    )
    assert ftbi("floors", results, "--models", models, "--out", tmp_path / "floors") == 0
    written = {unquote(p.name[:-5]): p for p in (tmp_path / "floors" / NEWS).iterdir()}
    assert (
        len(written) == len(means) and weights_in(json.loads(written["BRA"].read_text())) == FIRST
    )

    with serving(results, "--models", models) as server:

        def body(rest):
            response = fetch(server.public, f"/floors/{NEWS}{rest}.json")
            assert response.status == 200
            return response.body

        whole, before = body(""), sorted(results.rglob("*"))
        assert weights_in(json.loads(body("/BRA"))) == FIRST
        assert all(body(f"/{quote(name, safe='')}") != whole for name in ODD)
        for unknown in ("FRA", "a/b/c", "%FF", "y" * 2000, "USA%7Cphone"):
            assert body(f"/{unknown}") == whole
        assert sorted(results.rglob("*")) == before
        assert b"unknown_segments_total 3.0" in fetch(server.admin, "/metrics").body
        assert fetch(server.public, "/floors/unknown.example/USA.json").status == 200
        asked = (fetch(server.admin, f"/selection/{NEWS}{s}.json") for s in ("/BRA", "/FRA", ""))
        assert [json.loads(each.body)["algorithm"] for each in asked] == ["a1", "a2", "a2"]


def test_a_model_that_is_added_gets_about_half_of_every_file(tmp_path, clock):
    means = {f"c{n}": (1, 1.6) if n % 2 else (1, 0.5) for n in range(12)}
    rows, options = site(means, days=1, shares=EVEN), ("--algorithms=a1,a2", "--policy=forecast")
    results = replay(tmp_path, rows, "--segment=country", *options)
    models = save(tmp_path / "m/m.json", json.dumps(model(("a1", "a2", "a3"))))
    assert ftbi("floors", results, "--models", models, "--out", tmp_path / "floors") == 0
    files = [tmp_path / f"floors/{NEWS}.json", *(tmp_path / "floors" / NEWS).iterdir()]
    added = [weights_in(json.loads(path.read_text()))["a3"] for path in files]
    assert len(added) == 13 and 40 <= min(added) <= max(added) <= 60


@pytest.mark.parametrize(
    ("options", "pins", "status", "message"),
    [
        (["--segment=country"], {NEWS: {"USA|tv": "a1"}}, 0, "a segment is named by country"),
        ([], {NEWS: {"USA": "a1"}}, 0, "matches no auction, as the run has no segments"),
        (["--segment=country"], {f"{NEWS}/USA": "a1"}, 0, "is taken for a publisher's"),
        (["--segment=country"], {NEWS: {"usa": "a1"}}, 0, "1 of the pins matches no auction"),
        ([], {"news.exmple": "a1", "z": "a1"}, 0, "such as the one for news.exmple; spell"),
        (["--segment=country"], {"*": {"USA": "a1"}}, 2, "* cannot have segments"),
    ],
)
def test_a_pin_that_cannot_match_is_named(tmp_path, capsys, options, pins, status, message):
    results = replay(tmp_path, site({"USA": (1, 2)}, count=20), *options)
    models = save(tmp_path / "m/m.json", json.dumps(model()))
    pin, out = save(tmp_path / "pin.json", json.dumps(pins)), tmp_path / "floors"
    assert ftbi("floors", results, "--models", models, "--pin", pin, "--out", out) == status
    assert message in "".join(capsys.readouterr())


def test_pins_that_match_get_no_warning(tmp_path, capsys):
    results = replay(tmp_path, site({"USA": (1, 2)}, count=20), "--segment=country")
    models = save(tmp_path / "m/m.json", json.dumps(model()))
    pin = save(tmp_path / "pin.json", json.dumps({"*": "a1", NEWS: {"USA": "a2", "*": "a1"}}))
    assert ftbi("floors", results, "--models", models, "--pin", pin, "--out", tmp_path / "f") == 0
    assert "no auction" not in "".join(capsys.readouterr())


def event(make, file, name, country, fetched=None):
    drawn = prebid_logs.auction(0, name, weights_in(file)[name], file["modelTimestamp"])
    address = f"https://floors.example/floors/{NEWS}/{fetched}.json?v=1"
    made = make(drawn, **({"floorendpoint": {"url": address}} if fetched else {}))
    request = made.get("Request") or made["args"]["bidderRequests"][0]["ortb2"]
    request.setdefault("site", {})["ext"] = {"data": {"country": country}}
    return prebid_logs.line(made)


def read_events(lines, segment, **options):
    reader = EventReader(ReadOptions(segment=segment, **options))
    (block, last) = reader.blocks("log", enumerate(lines))
    assert not last.rejected
    return block


@each_driver
@pytest.mark.parametrize("segment", [("country",), ()])
def test_an_auction_is_credited_with_the_file_that_it_ran_under(start, kind, clock, segment):
    (driver := start(kind)).apply(chosen(USA=("a2", 9)))
    before = driver.file(NEWS)  # BRA had no file yet. All this happens within one second.
    driver.apply(chosen(USA=("a2", 1), BRA=("a1", 9)))
    usa, bra, whole = (driver.file(state_key(NEWS, name)) for name in ("USA", "BRA", None))
    clock.advance(5)
    driver.apply(chosen(USA=("a1", 1), BRA=("a2", 9)))
    new_usa, new_bra = (driver.file(state_key(NEWS, name)) for name in ("USA", "BRA"))
    assert new_usa["modelTimestamp"] == new_bra["modelTimestamp"]

    ran = [(before, "BRA"), (bra, "BRA"), (usa, "USA"), (whole, "FRA"), (new_bra, "BRA")]
    ran += [(new_usa, "USA"), (new_bra, "USA"), (new_usa, "FRA")]  # A page's segment changed.
    lines = [event(prebid_logs.browser_event, file, "a1", country) for file, country in ran]
    block = read_events(lines, segment, published=PublishedFloors.of(driver.out))
    assert block.columns["share"].to_pylist() == [weights_in(file)["a1"] / 100 for file, _ in ran]

    line = event(prebid_logs.server_event, new_bra, "a1", "USA", fetched="BRA")
    block = read_events([line], segment, published=PublishedFloors.of(driver.out))
    assert block.columns["share"].to_pylist() == [pytest.approx(11 / 101)]


def test_a_segment_that_is_named_like_a_site_does_not_pass_for_its_file(start, tmp_path):
    others = {"games.example": selection("a1", "games.example")}
    (driver := start(DRIVERS[0])).apply(chosen(**{"games.example": ("a2", 1)}) | others)
    now = (START + timedelta(hours=1)).timestamp() * SECOND
    files = PublishedFloors.of(driver.out).in_force("games.example", 0, round(now))
    assert [[group.weight for group in file.groups] for _, file in files] == [[90, 10]]


def test_totals_with_no_requests_are_divided_by_their_segments_shares(start, tmp_path):
    (driver := start(Serve)).apply(TWO)
    rows = [
        {"publisher": NEWS, "timestamp": START + timedelta(hours=n), "country": country}
        | {"algorithm": name, "revenue": share}
        for n in range(2)
        for country, shares in (("USA", SECOND_WINS), ("BRA", FIRST), ("FRA", SECOND_WINS))
        for name, share in shares.items()
    ]
    folder = replay(tmp_path, rows, "--segment=country", "--published", driver.out)
    assert {(r["revenue_a1"], r["revenue_a2"]) for r in read_csv(folder / "segments.csv")} == {
        ("200.000000", "200.000000")
    }


IPHONE, PIXEL_TABLET = "Mozilla/5.0 (iPhone; CPU iPhone OS 17_0)", "Mozilla/5.0 (Linux; Android 14)"


@pytest.mark.parametrize(
    ("request_fields", "address", "expected"),
    [
        ({"device": {"geo": {"country": "USA"}, "ua": IPHONE}}, None, ["USA", "phone"]),
        ({"device": {"geo": None, "ua": PIXEL_TABLET, "devicetype": 4}}, None, ["", "tablet"]),
        (
            {"device": {"ua": "Mozilla/5.0 (Windows NT 10.0)"}},
            "/floors/p/sport.json",
            ["", "desktop"],
        ),
        ({"device": {"geo": {"country": "USA"}}}, "https://a/floors/p/US%7Ctv.json", ["US", "tv"]),
        ({"app": {"ext": {"data": {"country": ["a", 1], "device": True}}}}, None, ["a,1", "true"]),
        ({"app": {"ext": {"data": {"device": None}}}, "device": {"ua": IPHONE}}, None, ["", ""]),
        ({"app": {"ext": {"data": {"country": {"a": 1}}}}, "device": 7}, "nonsense", ["", ""]),
    ],
)
def test_where_prebid_server_logs_a_segment(request_fields, address, expected):
    made = prebid_logs.server_event(prebid_logs.auction(), floorendpoint={"url": address})
    made["Request"] |= request_fields
    options = {"algorithms": prebid_logs.ALGORITHMS, "shares": EVEN}
    block = read_events([prebid_logs.line(made)], ("country", "device"), **options)
    assert [block.columns[name][0].as_py() for name in block.layout.segment] == expected


def test_a_pinned_segment_leaves_the_others_compared(start, tmp_path, clock):
    driver = start(Serve, pin=save(tmp_path / "pin.json", json.dumps({NEWS: {"BRA": "a2"}})))
    driver.apply(TWO)
    files = {name: driver.file(state_key(NEWS, name)) for name in ("USA", "BRA")}
    draws = [("BRA", "a2")] * 5 + [("USA", "a2")] * 9 + [("USA", "a1")]
    lines = (
        event(prebid_logs.browser_event, files[country], name, country).replace(b"id-0", b"%d" % n)
        for n, (country, name) in enumerate(draws)
    )
    log, out = save(tmp_path / "events.log", b"".join(lines)), tmp_path / "replayed"
    assert ftbi("replay", log, "--published", driver.out, "--segment=country", "--out", out) == 0
    assert rows_counted(out)["used"] == 15
    compared = {
        row["algorithm"]: row["compared_auctions"] for row in read_csv(out / "algorithms.csv")
    }
    assert compared == {"a1": "10", "a2": "10"}
    assert [(r["event"], r["segment"]) for r in read_csv(out / "history.csv")] == [
        ("pinned", "BRA")
    ]
