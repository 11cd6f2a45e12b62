"""Records in parts, read in any order and after compaction; and the order of selections."""

import random
from itertools import permutations
from types import SimpleNamespace

import pytest

from ftbi.connectors.kafka import large_records
from ftbi.connectors.kafka.large_records import split, whole_records
from ftbi.connectors.kafka.latest import LatestSelections
from ftbi.schemas import InputError

OLD, NEW = (random.Random(seed).randbytes(200) for seed in range(2))


@pytest.fixture(autouse=True)
def small_messages(monkeypatch):
    monkeypatch.setattr(large_records, "MAX_MESSAGE_BYTES", 100)


def read(pairs, partitions=()):
    def message(key, value):
        fields = {"key": key, "value": value, "topic": "t", "offset": 0, "timestamp": (1, 0)}
        fields["partition"] = dict(partitions).get(value, 0)
        return SimpleNamespace(**{name: lambda v=v: v for name, v in fields.items()})

    return [(record.key, record.value) for record in whole_records(message(*p) for p in pairs)]


def test_parts_are_joined_in_any_order_even_if_the_record_was_sent_twice():
    (*others, first), (*more, second) = split(b"k", OLD), split(b"k", OLD)
    assert len(others) == 2
    for order in permutations([*others, *more, first, second]):
        assert {*read(order)} == {(b"k", OLD)}


def test_a_record_whose_parts_were_compacted_away_is_skipped():
    (*_, old), new = split(b"k", OLD), split(b"k", NEW)
    assert read([old, *new]) == read([*new, old], {old[1]: 1}) == [(b"k", NEW)]
    assert read([old, (b"k", b"small")]) == [(b"k", b"small")]


def test_a_crash_while_new_keys_are_written_leaves_the_earlier_record():
    compacted = dict([*split(b"k", OLD, new_keys=True), *split(b"k", NEW, new_keys=True)[:-1]])
    assert read(compacted.items()) == [(b"k", OLD)]


def test_a_lost_part_is_an_error_and_a_damaged_one_is_passed_on():
    with pytest.raises(InputError, match="t/0, offset 0: a part of this large record is missing"):
        read(split(b"k", OLD)[1:])
    for value in (b'{"ftbi_part":', b'{"ftbi_part":0,"id":"a","data":"AAAA","keys":[]}'):
        assert read([(b"k", value)]) == [(b"k", value)]


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ((10, 10, 99), (20, 20, 1)),  # The older one's host had a fast clock.
        ((10, 10, 1), (10, 10, 2)),
        ((100, 40, 1), (50, 50, 2)),  # A stop's provisional selection, and a restart's.
        ((100, 40, 1), (100, 30, 2)),  # Two stops, with an earlier auction between them.
    ],
)
def test_the_newer_selection_stands_whichever_is_read_first(older, newer):
    def accepts(timestamp, settled, sent_at):
        selection = {"publisher": "p", "timestamp": timestamp, "settled": settled}
        return latest.accepts(selection, SimpleNamespace(sent_at=sent_at))

    latest = LatestSelections()
    assert [accepts(*older), accepts(*newer), accepts(*older)] == [True, True, False]
