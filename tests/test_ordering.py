"""Packing, ordering and the per-publisher sums, with no Beam."""

from datetime import timedelta

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftbi.schemas import Settings
from ftbi.schemas.chunks import Columns, as_array, index_rows, read_auction, repack
from ftbi.schemas.times import HOUR
from ftbi.transforms import publisher as publisher_module
from ftbi.transforms.ordering import put_in_order
from ftbi.transforms.publisher import Publisher, plain_records

amounts = st.sampled_from([0, 1, -1, 10**15])
rows_with_ties = st.lists(
    st.tuples(
        st.integers(-2, 2),
        st.sampled_from(["", "", "1", "10", "9", "é"]),
        st.sampled_from(["a", "ab", "b"]),
        amounts,
        amounts,
    ),
    max_size=80,
)


def packed(rows):
    """Rows of (timestamp, id, source, position, *values)."""
    parts = []
    for timestamp, auction_id, source, position, *values in rows:
        text = auction_id.encode()
        arrays = np.array([timestamp]), np.array([position]), np.array([values])
        columns = Columns(source, ["p"], np.array([0]), np.array([0, len(text)]), text, *arrays)
        parts += [chunk.rows for _, chunk in columns.chunks()]
    return as_array(b"".join(parts))


def unpacked(data, places):
    rows = (read_auction(data, place, 2) for place in places)
    return [
        (numbers[0], name, source, position, *numbers[1:])
        for source, name, position, numbers in rows
    ]


@given(rows_with_ties, st.randoms())
def test_order_duplicates_and_conflicts_do_not_depend_on_arrival(drawn, random):
    rows = [(*row[:3], position, *row[3:]) for position, row in enumerate(drawn)]
    kept, duplicates, conflicts = [], [], []
    for row in sorted(rows, key=lambda r: (r[:2], (sum(r[4:]), r[4:]) if r[1] else (), r[2:4])):
        if not (kept and row[1] and row[:2] == kept[-1][:2]):
            kept.append(row)
            duplicates.append(0)
        elif row[4:] == kept[-1][4:]:
            duplicates[-1] += 1
        else:
            conflicts.append(row)
    arriving = rows + rows[::3]  # Some are delivered twice.
    random.shuffle(arriving)
    data = packed(arriving)
    ordered = put_in_order(data, *index_rows(data, 2), 2)
    assert unpacked(data, ordered.places) == kept
    assert ordered.duplicates.tolist() == duplicates
    assert unpacked(data, ordered.conflicts) == conflicts


@given(rows_with_ties)
def test_repacking_keeps_the_rows_chosen(drawn):
    rows = [(*row[:3], position, *row[3:]) for position, row in enumerate(drawn)]
    data = packed(rows)
    fewer = as_array(repack(data, index_rows(data, 2)[1][::2].copy(), 2).tobytes())
    assert unpacked(fewer, index_rows(fewer, 2)[1]) == rows[::2]


def simulated_rows(seed, count):
    rng = np.random.default_rng(seed)
    times, values = (
        np.sort(rng.integers(0, 900, count)) * HOUR // 12,
        rng.integers(0, 5, (count, 3)),
    )
    columns = Columns(
        "s",
        ["p"],
        np.zeros(count, int),
        np.zeros(count + 1, int),
        b"",
        times,
        np.arange(count),
        values,
    )
    ((_, chunk),) = columns.chunks()
    return as_array(chunk.rows)


def learned(data, settings, cuts):
    """Every record, with the state saved and restored at each cut in time."""
    timestamps, places = index_rows(data, 3)
    publisher, outputs = Publisher("p", settings), []
    parts = np.digitize(timestamps, sorted(cuts))
    for part in np.unique(parts):
        outputs += publisher.learn(data, timestamps[parts == part], places[parts == part], False)
        publisher = Publisher("p", settings, *publisher.save())
    outputs.append(("lift", publisher.close_day()))
    return {
        tag: [r for o in outputs if o[0] == tag for r in plain_records(o)]
        for tag in ("decisions", "lift")
    }


@given(
    st.integers(0, 99),
    st.lists(st.integers(0, 75 * HOUR), max_size=12),
    st.sampled_from(["day", "never"]),
    st.sampled_from([0, 1, 90]),
    st.sampled_from(["ftbi", "auto"]),
)
def test_chunks_and_saved_state_change_no_record(seed, cuts, reset, minutes, policy):
    data, delay = simulated_rows(seed, 700), timedelta(minutes=minutes)
    settings = Settings(algorithms=("a", "b", "c"), reset=reset, delay=delay, policy=policy)
    assert learned(data, settings, cuts) == learned(data, settings, [])


def test_a_huge_publisher_is_learned_in_slices_with_the_same_result(monkeypatch):
    data, settings = simulated_rows(0, 20_000), Settings(algorithms=("a", "b", "c"))
    whole = learned(data, settings, [])
    monkeypatch.setattr(publisher_module, "_SORTED_AT_ONCE", 2000)
    monkeypatch.setattr(publisher_module, "_STEP", 77)
    assert learned(data, settings, []) == whole
