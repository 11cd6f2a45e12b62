"""Packing and ordering, with no Beam."""

from datetime import datetime
from decimal import Decimal

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ftbi.engine.ordering import sort_and_deduplicate
from ftbi.engine.rows import Rows
from ftbi.schemas import Settings
from ftbi.schemas.chunks import Columns
from ftbi.schemas.records import MILLION
from ftbi.schemas.times import to_micros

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
    return b"".join(parts)


def unpacked(rows, row_offsets):
    return [
        (
            to_micros(datetime.fromisoformat(found["row"]["timestamp"])),
            found["row"]["auction_id"] or "",
            found["source"],
            found["position"],
            *(int(Decimal(found["row"][f"revenue_a{k}"]) * MILLION) for k in (1, 2)),
        )
        for found in rows.rejections(row_offsets, "")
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
    # Another publisher has the same rows, and must not get in the way.
    both = Rows.of({"p": packed(arriving), "none": b"", "q": packed(rows)}, Settings())
    ordered = sort_and_deduplicate(both)
    assert unpacked(both, ordered.row_offsets) == kept * 2
    assert ordered.auctions["publisher"].tolist() == [0] * len(kept) + [2] * len(kept)
    assert ordered.auctions["duplicates"].tolist() == duplicates * 2
    assert unpacked(both, ordered.conflicts) == conflicts * 2


@given(rows_with_ties)
def test_repacking_keeps_the_rows_chosen(drawn):
    rows = [(*row[:3], position, *row[3:]) for position, row in enumerate(drawn)]
    some = Rows.of({"p": packed(rows[:9]), "none": b"", "q": packed(rows[9:])}, Settings())
    fewer = some.where(np.arange(len(rows)) % 2 == 0).packed()
    for name, wanted in {"p": rows[:9:2], "none": [], "q": rows[10::2]}.items():
        again = Rows.of({name: fewer[name]}, Settings())
        assert unpacked(again, again.row_offsets) == wanted
