"""No one event from a stranger's browser loses rows or decides a test, in a replay or a stream."""

import gzip
import json
import random

import pytest

from ftbi import InputError
from ftbi.connectors import publisher_limit
from ftbi.connectors.files import reader
from ftbi.connectors.results.folder import latest_lifts
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.schemas.records import TOO_MANY_PUBLISHERS, WRONG_CLOCK
from tests.support.inputs.collectors import (
    EVEN,
    FORMS,
    ODD_LINES,
    lines_of,
    market,
    shifted,
    shipped,
)
from tests.support.inputs.prebid_logs import (
    assert_private,
    browser_event,
    floors_file,
    line,
    publish,
    server_event,
)
from tests.support.logs import ftbi, read_csv, records, save, summary

TABLES = "lift.csv", "publishers.csv", "algorithms.csv", "actions.csv"


class Runner:
    def __init__(self, folder, command):
        self.folder, self.command, self.runs = folder, command, 0

    def __call__(self, lines, *options, files=EVEN, status=0):
        """`lines` may also be several files' lines, by name."""
        self.runs += 1
        folder = self.folder / str(self.runs)
        for name, some in lines.items() if isinstance(lines, dict) else [("events.log", lines)]:
            save(folder / "logs" / name, b"".join(some))
        self.options = "--published", publish(folder / "published", files), *options
        self.logs, self.out = folder / "logs", folder / "out"
        return self.again(status=status)

    def again(self, *more, status=0):
        command = "replay", self.logs, "--out", self.out
        if self.command == "stream":
            command = "stream", "--from", self.logs, "--to", self.out, "--stop-after-idle", "50ms"
            command += "--lateness", "5s"
        assert ftbi(*command, "--delay", "5s", *self.options, *more) == status
        return self.out


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(reader, "_POLL_SECONDS", 0.01)


@pytest.fixture(params=["replay", "stream"])
def run(request, tmp_path):
    return Runner(tmp_path, request.param)


@pytest.fixture
def stream(tmp_path):
    return Runner(tmp_path, "stream")


def tables(out):
    return {name: (out / name).read_text() for name in TABLES}


def high(out):
    return summary(out)["algorithms"]["high"]["lift_vs_incumbent"]


def warning(out, text):
    return next((each for each in summary(out)["warnings"] if text in each), None)


def reasons(out):
    return summary(out)["rejected_by_reason"]


def by_publisher(out, name="publishers.csv"):
    return {row["publisher"]: row for row in read_csv(out / name)}


# No good row is lost.


def test_any_first_line_costs_only_itself(run, capsys):
    good, files = lines_of(market(60 * len(ODD_LINES), seconds=1)), {}
    for n, odd in enumerate(ODD_LINES.values()):
        lines = [odd + b"\n", *good[60 * n : 60 * n + 60]]
        files[f"{n}.log"] = lines
        files[f"{n}.log.1.gz"] = [gzip.compress(b"".join([odd + b"\n", *lines[:0:-1]]))]
        if not odd.startswith(b'{"eventType"'):  # Alone, nothing would tell against these.
            files[f"{n}.log.new"], files[f"{n}.log.2.gz"] = (
                [odd, b"\n"],
                [gzip.compress(odd + b"\n")],
            )
    out = run(files, "--max-rejected", "100%")
    assert summary(out)["rows"]["used"] == len(good) == summary(out)["rows"]["duplicate"]
    assert_private(out, *capsys.readouterr())


@pytest.mark.parametrize("odd", ["indented", "NUL", "a gzip file", "a CSV header", "a floors file"])
def test_a_log_that_the_stream_first_sees_with_only_a_bad_line(stream, odd):
    good = lines_of(market(90))
    stream({"a.log": good[:30], "b.log": [ODD_LINES[odd] + b"\n"]}, "--max-rejected", "100%")
    for some in (good[30:60], good[60:]):
        with (stream.logs / "b.log").open("ab") as log:
            log.writelines(some)
        stream.again()
    assert summary(stream.out)["rows"]["used"] == 90


def test_two_logs_that_begin_with_the_same_long_request(stream):
    good, odd = lines_of(market(130)), ODD_LINES["200 kB of text"] + b"\n"
    stream([odd, *good[:100]])
    (stream.logs / "events.log").rename(stream.logs / "events.log.1")
    save(stream.logs / "events.log", b"".join([odd, *good[100:]]))
    rows = summary(stream.again())["rows"]
    assert (rows["used"], rows["rejected"]) == (130, 2)


def test_and_two_that_then_have_one_event_each_of_different_lengths(stream):
    odd, lines = ODD_LINES["200 kB of text"] + b"\n", lines_of(market(30))
    shorter, *rest, longer = sorted(lines, key=len)
    stream({"a.log": rest, "b.log": [odd, longer]}, "--lateness", "1h", "--max-rejected", "100%")
    save(stream.logs / "c.log", odd + shorter)
    assert summary(stream.again())["rows"]["used"] == 30


def test_and_two_whose_events_are_indented_and_so_begin_with_the_same_line(stream):
    odd, events = ODD_LINES["200 kB of text"] + b"\n", map(json.loads, lines_of(market(30)))
    texts = (json.dumps(event, indent=2).encode() + b"\n" for event in events)
    shortest, *others = sorted(texts, key=len)
    stream({"a.log": [odd, *others]}, "--lateness", "1h", "--max-rejected", "100%")
    save(stream.logs / "b.log", odd + shortest)
    assert summary(stream.again())["rows"]["used"] == 30


def test_every_shippers_form_gives_the_plain_logs_tables(run, capsys):
    auctions = market(30 * len(FORMS))
    files = {
        f"{n}.log": [shipped(form, each) for each in auctions[30 * n : 30 * n + 30]]
        for n, form in enumerate(FORMS)
    }
    out = run(files)
    assert tables(out) == tables(run(lines_of(auctions))) and not reasons(out)
    assert_private(out, *capsys.readouterr())


@pytest.mark.parametrize("form", ["docker", "kubernetes"])
def test_a_split_line_waits_for_its_end_through_a_restart(stream, form):
    log = b"".join(shipped(form, each) for each in market(40))
    cut = log.rindex(b"\n", 0, -1) + 1
    assert summary(stream([log[:cut]]))["rows"]["read"] == 39
    save(stream.logs / "events.log", log)
    assert summary(stream.again())["rows"] == {
        "read": 40,
        "used": 40,
        "duplicate": 0,
        "rejected": 0,
    }


# No single event decides.


@pytest.mark.parametrize("form", [None, "access log", "docker"])
def test_one_percent_of_wrong_clocks_changes_nothing(run, form):
    rng, auctions, lines, good = random.Random(1), market(3000, lift=0.3), [], []
    for number, each in enumerate(auctions):
        hours = rng.choice([-1, 1]) * rng.choice([1, 2, 9, 24, 72, 9000, 36 * 8766])
        hours = {0: -24, 2999: 3}.get(number, hours)  # Less would be taken for a pause.
        is_wrong = number in (0, 2999) or rng.random() < 0.01
        logged = shifted(each, hours=hours * is_wrong)
        lines += [shipped(form, logged, each["timestamp"])] if form else lines_of([logged])
        good += [each] * (not is_wrong)
    assert tables(out := run(lines, "--policy", "forecast")) == tables(
        run(lines_of(good), "--policy", "forecast")
    )
    assert reasons(out) == {WRONG_CLOCK: 3000 - len(good)}


def test_a_junk_bid_is_named_and_a_cap_restores_the_verdict(run, capsys):
    auctions = market(4000, lift=0.3)
    assert high(run(lines_of(auctions)))["verdict"] == "better"
    junk = next(each for each in auctions[2000:] if each["draw"]["modelVersion"] == "low")
    junk["bids"] = [("top", 4999)]
    named = warning(out := run(lines_of(auctions)), "4,999.00 CPM")
    assert f"news.example at {junk['timestamp']:%Y-%m-%d %H:%M:%S}" in named and "--cap" in named
    assert summary(out)["advice"] == "mend the log"
    out = run(lines_of(auctions), "--cap", "5")
    assert high(out)["verdict"] == "better" and not warning(out, "dominates")
    assert summary(out)["capped"] == {"rows": 1, "removed": 4994}
    assert "removed 4,994.00 CPM" in capsys.readouterr().out
    junk["bids"] = [("top", 5)]
    assert tables(out) == tables(run(lines_of(auctions)))


@pytest.mark.parametrize("copies", [3, 12, 60])
def test_a_repeated_junk_bid_is_named_too(tmp_path, copies):
    auctions = market(4000, lift=0.3)
    for each in [a for a in auctions if a["draw"]["modelVersion"] == "low"][::30][:copies]:
        each["bids"] = [("top", 999)]
    out = Runner(tmp_path, "replay")(lines_of(auctions))
    assert warning(out, "999.00 CPM") and summary(out)["advice"] == "mend the log"


def test_widely_spread_prices_are_no_junk(tmp_path):
    rng, auctions = random.Random(0), market(8000, seconds=300)
    for each in auctions:
        each["bids"] = [("top", round(rng.lognormvariate(0, 1.2), 3))] * len(each["bids"])
    assert not summary(Runner(tmp_path, "replay")(lines_of(auctions)))["warnings"]


def with_made_up_sites(auctions, count):
    made_up = market(3 * count, lift=-0.9, seconds=auctions[1]["timestamp"].second * 0.2, seed=1)
    for number, each in enumerate(made_up):
        each["publisher"] = f"{number // 3}.invalid"
    return sorted([*auctions, *made_up], key=lambda each: each["timestamp"])


def test_made_up_sites_give_a_warning_and_a_list_keeps_them_out(run, tmp_path):
    auctions = market(2500, lift=0.3)
    lines = lines_of(with_made_up_sites(auctions, 700))
    assert "--publishers" in warning(run(lines), "700 publishers with under 100 auctions")
    listed = save(tmp_path / "sites.txt", "# Ours\r\n\r\n*.EXAMPLE \r\nother.org\r\n")
    lines.append(line(browser_event(market(1, publisher="x.invalid")[0], modelVersion="made up")))
    assert tables(out := run(lines, "--publishers", listed)) == tables(run(lines_of(auctions)))
    assert [*summary(out)["not_auctions"].values()] == [2101] and not reasons(out)
    assert not summary(out)["warnings"]


def test_a_list_that_matches_no_publisher_is_reported(run, tmp_path, capsys):
    listed = save(tmp_path / "sites.txt", "news.exampel")
    run(lines_of(market(30)), "--publishers", listed, status=2 * (run.command == "stream"))
    assert "no auction's publisher is in --publishers" in "".join(capsys.readouterr())


def test_a_reader_keeps_its_first_publishers_through_a_restart(stream, monkeypatch, tmp_path):
    def named(names, first):
        auctions = market(len(names), first=first)
        return lines_of(a | {"publisher": name} for a, name in zip(auctions, names, strict=True))

    monkeypatch.setattr(publisher_limit, "MAX_PUBLISHERS", 3)
    stream(lines := named("aaabbbccc", 0), "--max-rejected", "100%")
    save(stream.logs / "events.log", b"".join(lines := [*lines, *named("xyzabc", 9)]))
    assert reasons(out := stream.again()) == {TOO_MANY_PUBLISHERS: 3}
    assert [*by_publisher(out)] == [*"abc"] and warning(out, "--publishers")
    save(stream.logs / "events.log", b"".join([*lines, *named("xya", 15)]))
    stream.again("--publishers", save(tmp_path / "sites.txt", "x\n?"))
    assert [*by_publisher(out)] == [*"abcx"] and reasons(out) == {TOO_MANY_PUBLISHERS: 4}


def test_deleting_a_made_up_sites_selection_troubles_neither_serve_nor_the_stream(stream):
    out = stream(lines_of(market(30) + market(3, first=30, publisher="made-up.invalid")))
    (selections := FolderSelectionReader(str(out))).refresh()
    (out / "selection/made-up.invalid.json").unlink()
    selections.refresh()
    (out / "selection/news.example.json").unlink()
    with pytest.raises(InputError, match="every selection"):
        selections.refresh()
    assert summary(stream.again())["rows"]["used"] == 33


# What is dropped does not bias the result.


def test_a_verdict_that_cut_lines_could_have_made_is_withheld(run):
    rng, auctions = random.Random(2), market(8000)
    for each in auctions:  # Equal models: one earns in rare, dear sales with long lines.
        if each["draw"]["modelVersion"] == "high":
            prices = [0.8 * price for _, price in each["bids"]]
            each["bids"] = [("top", 8)] if rng.random() < 0.022 else [("top", p) for p in prices]
    lines = lines_of(auctions)
    cut = [text[:400] + b"\n" if b'"cpm":8,' in text else text for text in lines]
    assert high(run(lines))["verdict"] == "unclear"
    assert high(run([text for text in cut if len(text) > 401]))["verdict"] == "worse"
    assert high(out := run(cut))["verdict"] == "withheld" and warning(out, "could change a verdict")
    assert summary(out)["advice"] == "mend the log"
    assert ftbi("report", out, "--only", "news.example", "--out", out.parent / "own") == 0
    assert high(out.parent / "own")["verdict"] == "withheld"


def test_a_few_cut_lines_and_any_junk_leave_a_clear_verdict(run):
    lines = lines_of(market(5000, lift=0.3))
    lines[::1000] = [text[:400] + b"\n" for text in lines[::1000]]
    out = run([*lines, *[b"hello\n"] * 200])
    assert high(out)["verdict"] == "better" and not summary(out)["warnings"]


def test_a_site_in_another_currency_gets_no_verdict_until_it_has_a_rate(run):
    ours, theirs = market(2500, lift=0.3), market(600, seed=1, publisher="zeitung.example")
    auctions = sorted([*ours, *theirs], key=lambda each: each["timestamp"])
    lines = [
        text.replace(b"USD", b"EUR") if b"zeitung" in text else text
        for text in lines_of(auctions, server_event)
    ]
    out = run(lines, "--currency", "USD", status=1)
    site = by_publisher(out)["zeitung.example"]
    assert (site["earned_verdict"], site["advice"]) == ("withheld", "mend the log")
    assert "zeitung.example" in warning(out, "--rate") and high(out)["verdict"] == "better"
    out = run(lines, "--currency", "USD", "--rate", "eur=1.5")
    assert summary(out)["converted"] == {"EUR": sum(len(each["bids"]) for each in theirs)}
    for each in theirs:
        each["bids"] = [(unit, round(1.5 * price, 6)) for unit, price in each["bids"]]
    assert tables(out) == tables(run(lines_of(auctions, server_event)))


def test_amp_and_video_auctions_are_read(run):
    def event(each):
        fields, number = server_event(each), int(each["auction_id"][3:])
        if number % 3 == 1:
            fields |= {"type": "/openrtb2/amp", "AuctionResponse": fields.pop("Response")}
            fields["Request"]["site"]["publisher"] = {"id": fields.pop("Account")["id"]}
        return fields | ({"type": "/openrtb2/video"} if number % 3 == 2 else {})

    auctions, by_account = market(90), ("--column", "publisher=Account.id")
    for options in ((), by_account):
        plain = run(lines_of(auctions, server_event), *options)
        assert tables(run(lines_of(auctions, event), *options)) == tables(plain)


# Ordinary set-ups.


def test_auctions_on_the_pages_own_floors_are_counted_apart(run):
    late, own = market(9, first=30), {"modelVersion": "default", "modelTimestamp": None}
    events = [browser_event(a, location="setConfig", fetchStatus="timeout", **own) for a in late]
    events += (server_event(a, location="request", fetchstatus="inprogress") for a in late)
    # With no fetch at all, the page's own floors are the test.
    static = [browser_event(each, location="setConfig") for each in market(30)]
    out = run([*map(line, static + events)])
    assert summary(out)["rows"] == {"read": 30, "used": 30, "duplicate": 0, "rejected": 0}
    assert [*summary(out)["not_auctions"].values()] == [18]


def with_skips(count, rates, logged=True):
    rng, events = random.Random(3), []
    for each in market(count):
        rate = rates[each["draw"]["modelVersion"]]
        floors = {"skipRate": rate} if logged else {}
        if rng.random() < rate / 100:
            floors |= {"skipped": True, "skippedReason": "random"}
        events.append(browser_event(each, **floors))
    return [*map(line, events)]


def shares(out):
    (lift,) = latest_lifts(records(out, "lift"))
    counts, weights = lift["draws"][::3], lift["draws"][1::3]
    return {n: round(c / w, 4) for n, c, w in zip(lift["algorithms"], counts, weights, strict=True)}


@pytest.mark.parametrize("where", ["data", "the file's top level", "the page"])
def test_skip_rate_is_honoured_wherever_prebid_reads_it(run, where):
    data = floors_file(weights=(50, 50))
    data["modelGroups"][0]["skipRate"] = 0
    file = {
        "data": {"floors": {"skipRate": 90, "data": data | {"skipRate": 30}}},
        "the file's top level": {"floors": {"skipRate": 30, "data": data}},
        "the page": data,
    }[where]
    lines = with_skips(300, {"low": 0, "high": 30}, logged=where == "the page")
    assert shares(run(lines, files={"f.json": file})) == {"low": 0.5882, "high": 0.4118}
    out = run(lines, "--skipped-as", "none", files={"f.json": file})
    assert [*shares(out).items()] == [("none", 0.15), ("low", 0.5), ("high", 0.35)]
    assert summary(out)["rows"]["used"] == 300


def test_only_randomly_skipped_auctions_are_the_control(run):
    file, auctions = floors_file(weights=(50,), skipRate=30), market(60)
    for each in auctions:
        each["draw"]["modelVersion"] = "low"
    events = [server_event(each, skipped=n % 3 == 0) for n, each in enumerate(auctions)]
    events.append(browser_event(auctions[-1], skipped=True, skippedReason="not_found"))
    out = run([*map(line, events)], "--skipped-as", "none", files={"f.json": file})
    assert shares(out) == {"none": round(31 / 101, 4), "low": round(70 / 101, 4)}
    assert summary(out)["rows"]["read"] == 60
    out = run(with_skips(90, {"low": 30, "high": 30}), "--skipped-as", "low")
    assert warning(out, "also a model's name")


def test_floors_keep_a_wrappers_settings_and_have_no_group_for_the_control(run, tmp_path):
    data, lines = floors_file(weights=(50, 50)), with_skips(300, {"low": 30, "high": 30})
    out = run(lines, "--skipped-as", "none", "--policy", "forecast")
    wrapped = {"floors": {"skipRate": 30, "floorMin": 0.1, "data": data}}
    models = save(tmp_path / "models.json", json.dumps(wrapped))
    assert ftbi("floors", out, "--models", models, "--out", tmp_path / "floors") == 0
    written = json.loads((tmp_path / "floors/news.example.json").read_text())
    assert (written["skipRate"], written["floorMin"]) == (30, 0.1)
    assert [group["modelVersion"] for group in written["modelGroups"]] == ["low", "high"]


@pytest.mark.parametrize("floor_min", [0.5, 0.9])
@pytest.mark.parametrize("batch", [1, 2, 20])
def test_two_models_that_sent_the_same_floor_give_a_warning(run, floor_min, batch):
    events = [*map(browser_event, auctions := market(200))]
    for each, event in zip(auctions, events, strict=True):
        floor = {"low": 0.3, "high": 0.8}[each["draw"]["modelVersion"]]
        event["args"]["auctionEnd"] = event["args"]["timestamp"] + 300
        for bid in event["args"]["bidsReceived"]:
            bid["floorData"] = {"floorValue": max(floor, floor_min), "floorRuleValue": floor}
    bodies = events if batch == 1 else [events[n : n + batch] for n in range(0, 200, batch)]
    assert bool(warning(run([*map(line, bodies)]), "sent the same floors")) == (floor_min > 0.8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--cap", "0"), "not a number above 0"),
        (("--rate", "EUR"), "CODE=RATE"),
        (("--rate", "EURO=1"), "a rate is a code"),
        (("--rate", "EUR=1", "--rate", "eur=2"), "two rates"),
        (("--currency", "USD", "--rate", "USD=2"), "own currency"),
        (("--skipped-as", "ftbi"), "a policy's name"),
        (("--publishers", "absent.txt"), "absent.txt"),
    ],
)
def test_a_bad_option_gets_a_message(run, capsys, options, message):
    run(lines_of(market(10)), *options, status=2)
    assert message in capsys.readouterr().err


def test_a_restart_may_change_a_rate_and_not_the_cap(stream, capsys):
    stream(lines_of(market(30)), "--cap", "5")
    stream.again("--rate", "EUR=1.1")
    stream.again("--cap", "6", status=2)
    assert "--cap is 5.0, not 6.0" in capsys.readouterr().err


# Tables.


def row(number, **more):
    at = market(1, first=number)[0]["timestamp"].isoformat()
    fields = {"publisher": "p", "timestamp": at, "auction_id": str(number)}
    return fields | {"revenue_a1": 1, "revenue_a2": 2} | more


def stream_tables(tmp_path, files):
    for name, rows in files.items():
        (tmp_path / "in" / name).unlink(missing_ok=True)
        save(tmp_path / "in" / name, "\n".join(map(json.dumps, rows)))
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "out", "--delay", "1m"
    assert ftbi(*command, "--stop-after-idle", "50ms") == 0
    return tmp_path / "out"


def test_a_file_name_may_be_used_again(tmp_path):
    for first in (0, 100, 200):
        out = stream_tables(tmp_path, {"latest.jsonl": [*map(row, range(first, first + 100))]})
    assert summary(out)["rows"] == {"read": 300, "used": 300, "duplicate": 0, "rejected": 0}


@pytest.mark.parametrize("later", [{"ad_unit": "side"}, {"ad_unit": "top", "revenue_a2": 0}])
def test_a_provisional_sum_is_replaced_after_a_restart(tmp_path, later):
    rows = [row(number, ad_unit="top") for number in range(30)]
    stream_tables(tmp_path, {"1.jsonl": rows})
    for _ in range(4):  # The records' files have random names, and so no order.
        out = stream_tables(tmp_path, {})
    save(tmp_path / "in/2.jsonl", json.dumps(row(29, **later)))
    command = "stream", "--from", tmp_path / "in", "--to", out, "--delay", "1m"
    assert ftbi(*command, "--stop-after-idle", "50ms", "--max-rejected", "100%") == 0
    assert ftbi("replay", tmp_path / "in", "--out", tmp_path / "replayed", "--delay", "1m") == 0
    assert tables(out) == tables(tmp_path / "replayed")
