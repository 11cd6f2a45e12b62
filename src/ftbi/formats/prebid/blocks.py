"""Converts lines of Prebid events to blocks of a split log."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Headers
from ...schemas.names import printable
from ...schemas.records import Json, Rejection
from ...schemas.running_sets import RunningSet, algorithm_name
from ...schemas.settings import MAX_ALGORITHMS
from ..block import Block
from ..column_names import CPM, name_key
from ..layout import SPLIT, Amount, Layout
from ..options import ReadOptions
from ..published import Draw
from .events import Auction, InvalidEvent
from .lines import LineReader
from .shares import Drawn, resolve_draw

SHARES_NEEDED = (
    "Prebid's log does not say with what chance each model was drawn. Give the floors files that "
    "were in force with --published DIR; or, if their weights never changed, give --algorithms "
    "and --shares"
)
_WEIGHTS_CHANGE = (
    "The log's modelWeights change, so no fixed --shares can be right for all of it and the "
    "estimates are biased; give --published"
)
_ONE_MODEL = "no floors file in --published has two models; name the algorithms with --algorithms"
_TOO_MANY = f"its floors file has more than {MAX_ALGORITHMS} models"
_MAX_FILE_VERSION = 2.0**53
_ACCOUNT = name_key("Account.id")
_MAX_VALUE_LENGTH = 200
_LAYOUT = Layout(
    SPLIT,
    (),
    "publisher",
    "timestamp",
    (Amount("revenue", CPM),),
    "auction_id",
    currencies=(("currency", True),),
    algorithm="modelVersion",
)


class _Row(NamedTuple):
    position: int
    auction: Auction


def _safe_fields(auction: Auction) -> Json:
    draw = auction.draw
    timestamp, weight = (
        int(number) if number and number.is_integer() else number and str(number)
        for number in (draw.model_timestamp, draw.weight)
    )
    fields = {"publisher": draw.publisher, "timestamp": auction.time, "auction_id": auction.id}
    return {name: printable(str(v), _MAX_VALUE_LENGTH) for name, v in fields.items() if v} | {
        "modelVersion": printable(draw.model, _MAX_VALUE_LENGTH),
        "modelWeight": weight,
        "modelTimestamp": timestamp,
    }


def _times(times: list[str | float | None]) -> pa.Array:
    """Prebid.js logs milliseconds, regardless of --time-unit."""
    if all(type(time) is float and 1e11 < time < 1e13 for time in times):
        micros = np.rint(np.array(times) * 1000).astype(np.int64)
        return pa.array(micros, pa.timestamp("us", "UTC"))
    return pa.array([f"{t:.0f}" if type(t) is float else t for t in times], pa.string())


def _block(source: str, rows: list[_Row], layout: Layout, found: dict[Draw, Drawn]) -> Block:
    positions, auctions = zip(*rows, strict=True)
    draws, times, ids, revenues, currencies = zip(*auctions, strict=True)
    columns = {
        "publisher": pa.array([draw.publisher for draw in draws], pa.string()),
        "timestamp": _times([*times]),
        "auction_id": pa.array(ids, pa.string()),
        "modelVersion": pa.array([draw.model for draw in draws], pa.string()),
        "revenue": pa.array(revenues, pa.float64()),
        "currency": pa.array(currencies, pa.string()),
    }
    block = Block(source, layout, columns, np.array(positions, np.int64), not_auctions={})
    if not layout.share:
        return block
    columns[layout.share] = pa.array([found[draw].share for draw in draws], pa.float64())
    sets: dict[RunningSet, int] = {}
    of_row = np.array([sets.setdefault(found[draw].running, len(sets)) for draw in draws])
    versions = np.clip([draw.model_timestamp or 0 for draw in draws], 0, _MAX_FILE_VERSION)
    return block._replace(drawn_from=(Headers([*sets], of_row), versions.astype(np.int64)))


class EventReader:
    """For one log, or one batch of messages."""

    def __init__(self, options: ReadOptions) -> None:
        by_account = any(
            name_key(canonical) == "publisher" and name_key(user_name) == _ACCOUNT
            for canonical, user_name in options.columns
        )
        self._options, self._lines = options, LineReader(by_account)
        self._weights: dict[str, float | None] = {}

    def blocks(self, source: str, lines: Iterable[tuple[int, bytes]]) -> Iterator[Block]:
        """A row's key is its source and position, so a line's second row has `source[2]`."""
        rows, rejected, not_auctions = defaultdict[str, list[_Row]](list), [], Counter[str]()
        for position, line in lines:
            row_source, count = source, 1
            for outcome in self._lines.outcomes(line):
                if isinstance(outcome, str):
                    not_auctions[outcome] += 1
                    continue
                if isinstance(outcome, InvalidEvent):
                    rejected.append(
                        Rejection(
                            source=row_source, position=position, reason=str(outcome), row=None
                        )
                    )
                else:
                    rows[row_source].append(_Row(position, outcome))
                row_source = f"{source}[{(count := count + 1)}]"
        draws = {row.auction.draw for group in rows.values() for row in group}
        layout, found, reasons = self._resolve(draws)
        for row_source, group in rows.items():
            if reasons:
                rejected += (
                    Rejection(
                        source=row_source, position=at, reason=reasons[a.draw], row=_safe_fields(a)
                    )
                    for at, a in group
                    if a.draw in reasons
                )
                group = [row for row in group if row.auction.draw not in reasons]
            if group:
                yield _block(row_source, group, layout, found)
        yield Block(
            source,
            rejected=rejected,
            warnings=[*self._warnings(draws)],
            missing_columns=[*{SHARES_NEEDED, _ONE_MODEL} & {*reasons.values()}],
            not_auctions=not_auctions,
        )

    def _resolve(self, draws: set[Draw]) -> tuple[Layout, dict[Draw, Drawn], dict[Draw, str]]:
        """Returns the layout, how each draw was made, and a reason for each where it is unknown."""
        options = self._options
        published, algorithms = options.published, options.algorithms
        if published is None:
            reasons = {} if options.shares else dict.fromkeys(draws, SHARES_NEEDED)
            return _LAYOUT._replace(algorithms=algorithms), {}, reasons
        files, found, reasons = published.files_for(draws), dict[Draw, Drawn](), dict[Draw, str]()
        for draw in draws:
            if isinstance(drawn := resolve_draw(draw, files[draw], options), str):
                reasons[draw] = drawn
            elif len(drawn.running.names) > MAX_ALGORITHMS:
                reasons[draw] = _TOO_MANY
            else:
                found[draw] = drawn
        if found and not algorithms:
            algorithms = _first_test(found)
            if not algorithms and (newest := published.newest()):
                names = (algorithm_name(group.model, options.aliases) for group in newest.groups)
                algorithms = tuple(dict.fromkeys(names))
            if len(algorithms) < 2:
                reasons |= dict.fromkeys(found, _ONE_MODEL)
        return _LAYOUT._replace(algorithms=algorithms, share="share"), found, reasons

    def _warnings(self, draws: set[Draw]) -> Iterator[str]:
        if self._options.shares and not self._options.published:
            first = self._weights.setdefault
            if any(first(draw.model, draw.weight) != draw.weight for draw in draws):
                yield _WEIGHTS_CHANGE


def _first_test(found: dict[Draw, Drawn]) -> tuple[str, ...]:
    """The running set of the oldest file that is not a pin."""
    tests = ((d.model_timestamp or 0, f.running) for d, f in found.items() if not f.running.is_pin)
    return min(tests, default=(0, RunningSet(())))[1].names
