"""Admission and the reading of lines, without a pipeline."""

import gzip
import io
import random
from dataclasses import replace
from datetime import timedelta

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given, settings
from hypothesis import strategies as st

from ftbi import InputError, SelectAlgorithm, Selector, Settings
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.log_files import read_file
from ftbi.formats.messages import MessageReader
from ftbi.formats.options import ReadOptions
from ftbi.formats.publisher_list import PublisherList
from ftbi.formats.validation.checks import check_block
from ftbi.formats.validation.locale_detector import LocaleDetector
from ftbi.schemas.records import LATE, WRONG_CLOCK
from tests.support.inputs.collectors import (
    EVEN,
    FORMS,
    ODD_LINES,
    lines_of,
    market,
    shifted,
    shipped,
)
from tests.support.inputs.prebid_logs import SECRETS, floors_file, publish
from tests.support.logs import START, csv_text


@pytest.fixture(scope="module")
def options(tmp_path_factory):
    published = PublishedFloors.of(str(publish(tmp_path_factory.mktemp("published"), EVEN)))
    return ReadOptions(published=published, prebid=True, algorithms=("low", "high"), currency="USD")


def ids_and_rejections(blocks):
    ids, rejected = [], []
    for checked in blocks:
        rejected += checked.rejected
        if checked.auctions:
            ids += np.array(checked.block.columns["auction_id"].to_pylist())[
                checked.usable
            ].tolist()
    return ids, rejected


def read(lines, options):
    return ids_and_rejections(read_file("log", lambda _: io.BytesIO(b"".join(lines)), options))


def ids(auctions):
    return [each["auction_id"] for each in auctions]


AUCTIONS = market(30)
LOGS = {form: [shipped(form, each) for each in AUCTIONS] for form in FORMS}
LOGS["plain"] = lines_of(AUCTIONS)
KNOWN = ODD_LINES | {form: log[0].split(b"\n")[0] for form, log in LOGS.items()}
_known = st.sampled_from([*KNOWN]).map(lambda name: KNOWN[name])
_cut = st.builds(lambda text, at, n: text[at : at + n], _known, *[st.integers(0, 400)] * 2)
ANY_LINE = st.lists(_known | _cut | st.binary(max_size=20), min_size=1, max_size=3).map(b"".join)


@settings(max_examples=600, deadline=None, derandomize=True)
@given(form=st.sampled_from([*LOGS]), odd=ANY_LINE, at=st.sampled_from([0, 0, 1, 15, 29, 30]))
def test_any_one_line_anywhere_loses_no_other_auction(options, form, odd, at):
    used, rejected = read([*LOGS[form][:at], odd + b"\n", *LOGS[form][at:]], options)
    assert {*ids(AUCTIONS)} <= {*used}
    assert not any(secret in str(rejected) for secret in SECRETS)


@pytest.mark.parametrize("form", LOGS)
def test_any_first_line_before_one_auction_in_any_form(options, form):
    for name, odd in ODD_LINES.items():
        assert "id-0" in read([odd + b"\n", LOGS[form][0]], options)[0], name


def test_text_around_a_body_is_no_row(options):
    around = b'2026-01-13T22:00:00Z 192.0.2.77 [%s] 204 "Agent [x] {y}" {"a":1}\n'
    lines = [around % text.strip() for text in LOGS["plain"]]
    lines[7] = lines[7][:300] + b"\n"
    used, rejected = read(lines, options)
    assert used == ids(AUCTIONS[:7] + AUCTIONS[8:]) and len(rejected) == 1


@pytest.mark.parametrize("odd", ODD_LINES)
def test_a_log_of_only_a_bad_line_is_no_error(options, odd):
    for log in (ODD_LINES[odd] + b"\n", gzip.compress(ODD_LINES[odd] + b"\n")):
        assert len(read([log], options)[0]) == (odd == "the year 2062")


@pytest.mark.parametrize("form", ["docker", "kubernetes"])
def test_split_lines_are_joined_across_other_lines_and_across_polls(options, form):
    pieces = b"".join(LOGS[form]).splitlines()
    noise = pieces[0].replace(b"stdout", b"stderr")
    assert read([p + b"\nhello\n" + noise + b"\n" for p in pieces], options)[0] == ids(AUCTIONS)
    reader, blocks = MessageReader(), []
    for offset, piece in enumerate(pieces):
        for _ in range(1 + offset % 5 // 4):  # A poll may be decoded again.
            poll = reader.blocks("topic", [piece], np.array([offset]), options)
            blocks += (check_block(block, options, LocaleDetector(options)) for block in poll)
    assert ids_and_rejections(blocks)[0] == ids(AUCTIONS)


def test_a_line_over_the_limit_and_a_cut_batch_lose_no_other_auction(options):
    first, second, third, *rest = LOGS["plain"]
    batch = b"[%s,%s,%s\n" % (first.strip(), second.strip(), third[:200])
    used, _ = read([b"x" * (17 << 20) + b"\n", batch, *rest], options)
    assert sorted(used) == sorted(ids(AUCTIONS[:2] + AUCTIONS[3:]))


def bursts(rng):
    """A small site: visits of a few auctions, hours apart."""
    auctions = market(600)
    for visit in range(0, 600, 5):
        pause = rng.expovariate(1 / 3)
        auctions[visit:] = [shifted(each, hours=pause) for each in auctions[visit:]]
    return auctions


CLEAN = {
    "shuffled days": lambda rng: rng.sample(market(2000, seconds=100), 2000),
    "a shuffled hour or two": lambda rng: rng.sample(market(2000, seconds=3), 2000),
    "backwards": lambda rng: market(500, seconds=600)[::-1],
    "two hosts, one after the other": lambda rng: (day := market(900, seconds=90))[::2] + day[1::2],
    "sparse": lambda rng: market(200, seconds=7200),
    "a night's pause": lambda rng: market(100) + market(100, first=9000),
    "a pause near each end": lambda rng: [
        *market(3),
        *market(100, first=9000),
        *market(3, first=20_000),
    ],
    "one auction in a pause": lambda rng: [
        *market(50),
        *market(1, first=9000),
        *market(50, first=20_000),
    ],
    "bursts": bursts,
    "a day that begins and ends in a quiet night": lambda rng: [
        *market(1),
        *market(100, first=5000),
        *market(1, first=6300),
    ],
    "a short log, and then the next day": lambda rng: market(8) + market(1, first=30_000),
}


@pytest.mark.parametrize("order", CLEAN)
def test_a_clean_log_in_any_order_keeps_every_row(options, order):
    auctions = CLEAN[order](random.Random(0))
    assert read(lines_of(auctions), options) == (ids(auctions), [])


def wrong_ids(auctions, lines, options):
    used, rejected = read(lines, options)
    assert {row["reason"] for row in rejected} <= {WRONG_CLOCK}
    return {*ids(auctions)} - {*used}


def test_one_visitors_run_of_events_is_judged_by_the_others(options):
    auctions = market(200)
    auctions[100:108] = [shifted(each, hours=5) for each in auctions[100:108]]
    assert wrong_ids(auctions, lines_of(auctions), options) == {*ids(auctions[100:108])}


@pytest.mark.parametrize("prefix", ["", "{:%Y-%m-%dT%H:%M:%SZ} "])
@pytest.mark.parametrize("hours", [[5] * 30, [-24] * 30, [0] + [9000 * n for n in range(1, 30)]])
def test_a_batch_counts_as_one_line(options, prefix, hours):
    auctions, lines = market(1800), []
    wrong = {each["auction_id"] for each, h in zip(auctions[900:], hours, strict=False) if h}
    for start in range(0, 1800, 30):
        batch, received = auctions[start : start + 30], auctions[start]["timestamp"]
        if start == 900:
            batch = [shifted(each, hours=h) for each, h in zip(batch, hours, strict=True)]
        events = b",".join(map(bytes.strip, lines_of(batch)))
        lines.append(b"%s[%s]\n" % (prefix.format(received).encode(), events))
    assert wrong_ids(auctions, lines, options) == wrong


@pytest.mark.parametrize(("at", "days"), [(0, -400), (4, 1), (4, -1), (9, -3), (9, 3650)])
def test_a_short_log_shows_a_gross_error(options, at, days):
    auctions = market(10)
    auctions[at] = shifted(auctions[at], days=days)
    assert wrong_ids(auctions, lines_of(auctions), options) == {f"id-{at}"}


def test_a_row_with_no_order_is_judged_by_its_floors_file(options):
    auctions = random.Random(0).sample(market(500, seconds=3600), 500)
    auctions[7] = auctions[7] | {"timestamp": START - timedelta(days=10)}
    assert wrong_ids(auctions, lines_of(auctions), options) == {auctions[7]["auction_id"]}
    earlier = [shifted(each, days=-30) for each in market(500, seconds=3600)]
    assert not wrong_ids(earlier, lines_of(earlier), options)  # The file's timestamp is no time.


def test_a_last_row_after_a_pause_needs_a_fresh_floors_file(options, tmp_path):
    auctions = market(50) + market(1, first=9000)
    assert wrong_ids(auctions, lines_of(auctions), options) == {"id-9000"}
    auctions[-1]["draw"]["modelTimestamp"] = stamp = int(auctions[-1]["timestamp"].timestamp()) - 60
    published = publish(tmp_path, EVEN | {"new.json": floors_file(stamp, (50, 50))})
    options = replace(options, published=PublishedFloors.of(str(published)))
    assert not wrong_ids(auctions, lines_of(auctions), options)


def test_the_collectors_time_judges_a_row_that_has_no_neighbours(options):
    (one,), form = market(1), "access log"
    assert not wrong_ids([one], [shipped(form, shifted(one, minutes=20), START)], options)
    assert wrong_ids([one], [shipped(form, shifted(one, hours=-1), START)], options)
    after_pause = market(50) + market(1, first=9000)
    assert not wrong_ids(after_pause, [shipped(form, each) for each in after_pause], options)


def test_a_late_shippers_time_and_a_forged_one_are_disregarded(options):
    auctions, form = market(100), "access log"
    lines = [shipped(form, each, START + timedelta(days=2)) for each in auctions]
    assert not wrong_ids(auctions, lines, options)
    lines = lines_of(auctions)
    lines[50] = shipped(form, shifted(auctions[50], days=3))
    assert wrong_ids(auctions, lines, options) == {"id-50"}


def split_rows(count, seconds=5, first=0, publisher="p"):
    return [
        {"publisher": publisher, "timestamp": START + timedelta(seconds=seconds * n)}
        | {"auction_id": f"id-{n}", "algorithm": "ab"[n % 2], "share": 0.5, "revenue": 1 + n % 2}
        for n in range(first, first + count)
    ]


def test_a_table_in_time_order_loses_only_a_row_that_is_far_ahead():
    rows, options = split_rows(300), ReadOptions(algorithms=("a", "b"))
    rows[100], rows[200] = shifted(rows[100], days=3), shifted(rows[200], days=-3)
    rows[250] = shifted(rows[250], days=3) | {"publisher": "another"}
    assert wrong_ids(rows, [csv_text(rows).encode()], options) == {"id-100"}
    random.Random(0).shuffle(rows)
    assert not wrong_ids(rows, [csv_text(rows).encode()], options)


SPLIT = Settings(algorithms=("a", "b"), split=True, policy="forecast")


@pytest.mark.parametrize("hours", [2, 72, 36 * 8766])
@pytest.mark.parametrize("size", [1, 7, 200])
def test_a_selector_is_not_held_up_by_fast_clocks(hours, size):
    rows, ours, theirs, rejected = split_rows(600), Selector(SPLIT), Selector(SPLIT), []
    wrong = {0, 99, 199, 200, 333} if hours > 72 else {99, 199, 200, 333}
    logged = [shifted(row, hours=hours * (n in wrong)) for n, row in enumerate(rows)]
    for start in range(0, 600, size):
        rejected += ours.learn(logged[start : start + size])
        theirs.learn([r for n, r in enumerate(rows[start : start + size], start) if n not in wrong])
        ours, now = Selector.load(ours.save()), rows[min(start + size, 599)]["timestamp"]
        assert start == 0 or ours.shares("p", now) == theirs.shares("p", now)
    assert [row["reason"] for row in rejected] == [WRONG_CLOCK] * len(wrong)


@pytest.mark.parametrize(("days", "with_others"), [(365, False), (13_000, False), (100, True)])
def test_one_visitors_clock_expires_no_publisher(days, with_others):
    selector, (*rows, last) = Selector(SPLIT), split_rows(200)
    selector.learn([row | {"publisher": name} for row in rows for name in "pq"])
    before = selector.shares("q", last["timestamp"])
    ahead = [shifted(row, days=days) for row in rows[:5]]
    assert selector.learn([last] * with_others + ahead) == []
    assert selector.shares("q", last["timestamp"]) == before != {"a": 0.5, "b": 0.5}


def test_a_selector_still_takes_a_pause_for_a_pause():
    selector, (*first, last) = Selector(SPLIT), split_rows(50) + split_rows(1, first=9000)
    assert selector.learn([*first, last]) == []
    assert [row["reason"] for row in selector.learn([shifted(last, hours=-2)])] == [LATE]
    assert selector.learn(split_rows(20, first=9001)) == []
    assert [row["reason"] for row in selector.learn(split_rows(5, first=50))] == [LATE] * 5


PAIRS = [
    {"publisher": "p", "timestamp": START + timedelta(seconds=n), "currency": code}
    | {"revenue_a1": one, "revenue_a2": other}
    for n, (code, one, other) in enumerate([("USD", 4999, 1), ("JPY", 0, 300), ("USD", -20, 2)])
]
ADMITTING = Settings(cap=5, currency="USD", rates={"JPY": 0.01})


def test_the_selector_and_the_transform_convert_and_cap(caplog):
    selector = Selector.load(Selector(ADMITTING).save())
    assert selector.settings == ADMITTING and selector.learn(PAIRS) == []
    assert selector.select("p", PAIRS[-1]["timestamp"]) == "a2"
    assert "removed 5009.00 from 2" in caplog.text
    with beam.Pipeline("FnApiRunner") as pipeline:
        lifts = (pipeline | beam.Create(PAIRS) | SelectAlgorithm(ADMITTING))["lift"]
        totals = lifts | beam.Map(lambda lift: lift["algorithm_micros"])
        assert_that(totals, equal_to([[0, 6_000_000]]))
    counted = {c.key.metric.name: c.result for c in pipeline.result.metrics().query()["counters"]}
    expected = {"rows_capped": 2, "capped_micros": 5_009_000_000, "rows_converted": 1}
    assert counted.items() >= expected.items()


@pytest.mark.parametrize("bad", [{"cap": 0}, {"cap": "5"}, {"cap": np.nan}, {"rates": {"EUR": -1}}])
def test_settings_refuse_a_bad_cap_or_rate(bad):
    with pytest.raises(InputError):
        Settings(**bad)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_of_publishers(encoding):
    listed = PublisherList.parse("café.example\r\n*.News.example\n# x\n[a".encode(encoding), "f")
    names = "Café.example", "m.news.example", "[a", "news.example", "# x", "m.news.example.org"
    assert [name in listed for name in names] == [True] * 3 + [False] * 3
    for content in (b"", b"# none\n", b"\x1f\x8b", b"a\tb"):
        with pytest.raises(InputError, match="--publishers f"):
            PublisherList.parse(content, "f")
