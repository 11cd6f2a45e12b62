"""From raw columns to auctions that a learner may see, and a reason for each other row."""

import re

import numpy as np
import pyarrow as pa

from ..schemas.chunks import Columns
from ..schemas.names import printable
from ..schemas.records import Rejection
from .amounts import values_of
from .block import Block, to_numpy
from .cells import timestamps
from .cells.ids import Texts, tidy_ids
from .cells.names import MAX_NAME_BYTES, distinct_names
from .checked import Checked, shortened
from .conventions import Conventions
from .findings import Findings
from .layout import Layout
from .notes import UNKNOWN_COLUMN, Notes
from .options import ReadOptions
from .repeats import find_repeats
from .split_units import withheld

__all__ = ["Checked", "check"]


def _publishers(found: Findings) -> tuple[list[str], np.ndarray]:
    names, groups = distinct_names(found.columns[found.layout.publisher])
    found.faults.append((groups < 0, f"{found.layout.publisher} is missing"))
    if 4 * max(map(len, names), default=0) > MAX_NAME_BYTES:  # The most that UTF-8 can take.
        long = [i for i, name in enumerate(names) if len(name.encode()) > MAX_NAME_BYTES]
        found.faults.append((np.isin(groups, long), f"{found.layout.publisher} is too long"))
    return names, np.maximum(groups, 0)


def _texts(found: Findings, name: str) -> Texts:
    ends, data = Texts.of(found.columns[name])
    if len(data) > MAX_NAME_BYTES:
        found.faults.append((np.diff(ends) > MAX_NAME_BYTES, f"{name} is too long"))
    return Texts(ends, data)


def _ids(found: Findings) -> Texts:
    name, ad_unit = found.layout.auction_id, found.layout.ad_unit
    if name is None:
        found.notes.rows_without_ids += len(found.block.positions)
        return Texts(np.zeros(len(found.block.positions) + 1, np.int64), b"")
    ids, column = _texts(found, name), found.columns[name]
    if b"+" in ids.data and re.search(rb"\d[.,]\d{1,20}[Ee]\+\d\d", ids.data):
        found.warn("ids such as 1.23457E+17 were rounded by a spreadsheet, so rows may collide")
    elif column.type == pa.float64() and (np.abs(to_numpy(column, 0)) > 2**53).any():
        found.warn("its ids are floats, and too long for that, so rows may collide")
    return tidy_ids(ids, _texts(found, ad_unit) if ad_unit else None)


def _times(found: Findings, conventions: Conventions) -> np.ndarray:
    name = found.layout.timestamp
    column = found.decoded(name, "a time", unless=r"^[ -~]*\d[-/:]\d")
    micros, problems, found.notes.times = timestamps.parse_times(
        column, found.options, conventions.date_order
    )
    found.blame(name, problems, timestamps.PROBLEMS)
    return micros


def _note_layout(layout: Layout, rows: int, notes: Notes) -> None:
    notes.kinds[layout.kind] = rows
    notes.rows_with_columns = 0 if layout.omitted else rows
    for name in layout.omitted:
        notes.missing_columns[f"no record has a {name} field; see --column"] = 1
    for name, _ in layout.from_folders:
        notes.from_folders[name] = rows
    for name in layout.unknown:
        notes.warnings[f"The column {printable(name, 60)} {UNKNOWN_COLUMN}"] = 1


def check(block: Block, options: ReadOptions, conventions: Conventions) -> Checked:
    notes = Notes(len(block.positions) + len(block.rejected))
    for texts, counts in (
        (block.warnings, notes.warnings),
        (block.missing_columns, notes.missing_columns),
        (block.passed_over, notes.passed_over),
    ):
        for text in texts:
            counts[text] += 1
    conventions.has_units |= bool(block.layout and block.layout.split_unit)
    rejected = [Rejection(row, row=shortened(row["row"])) for row in block.rejected]
    rejected = [withheld(row, options, conventions.has_units) for row in rejected]
    if block.layout is None or not len(block.positions):
        return Checked(block, None, rejected, notes, {})
    _note_layout(block.layout, len(block.positions), notes)
    found = Findings(block, block.layout, options, notes)
    publishers, groups = _publishers(found)
    auctions = Columns(
        block.source,
        publishers,
        groups,
        *_ids(found),
        _times(found, conventions),
        np.array(block.positions, np.int64),
        values_of(found, conventions, publishers, groups),
        block.layout.absent,
    )
    checked = Checked(block, auctions, rejected, notes, found.currencies)
    for where, reason in found.faults:
        checked.reject(where, reason)
    if options.currency:
        checked.keep_to(options.currency)
    for name, rows in found.currencies.items():
        notes.currencies[name] += int((rows & checked.usable).sum())
    repeated, notes.id_sample = find_repeats(auctions)
    if repeated:
        notes.warnings[repeated] = 1
    return checked
