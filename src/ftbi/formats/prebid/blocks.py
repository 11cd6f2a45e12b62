"""Converts lines of Prebid events to blocks of a split log."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Headers
from ...schemas.names import printable
from ...schemas.records import Json, Rejection
from ...schemas.running_sets import RunningSet
from ...schemas.settings import MAX_ALGORITHMS
from ...schemas.times import SECOND
from ..block import Block, BrowserClocks
from ..column_names import CPM, name_key
from ..layout import SPLIT, Amount, Layout
from ..options import ReadOptions
from ..published import Draw, FloorsFile
from .events import BROWSER, Auction, EventOptions, InvalidEvent
from .floor_values import FloorValues
from .lines import LineReader
from .reassembly import Line, Reassembler
from .shares import Drawn, resolve_draw, shows_top_rate

SHARES_NEEDED = (
    "Prebid's log does not say with what chance each model was drawn. Give the floors files that "
    "were in force with --published DIR; or, if their weights never changed, give --algorithms "
    "and --shares"
)
_WEIGHTS_CHANGE = (
    "The log's modelWeights change, so no fixed --shares can be right for all of it and the "
    "estimates are biased; give --published"
)
_CONTROL_IS_A_MODEL = (
    "--skipped-as is also a model's name, so that model's figures include the auctions that ran "
    "with no floors; give it a name of its own"
)
_ONE_MODEL = "no floors file in --published has two models; name the algorithms with --algorithms"
_TOO_MANY = f"its floors file has more than {MAX_ALGORITHMS} models"
_MAX_FILE_VERSION = 2.0**53
_ACCOUNT = name_key("Account.id")
_MAX_VALUE_LENGTH = 200
_MAX_NAMES, _MAX_RESOLVED = 50_000, 5_000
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


_Row = tuple[int, Auction]
"""A position, and the auction there."""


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


def _clocks(
    is_browser: np.ndarray, received: Sequence[int | None], versions: np.ndarray
) -> BrowserClocks | None:
    if not is_browser.any():
        return None
    # A modelTimestamp may be in seconds or in milliseconds, or no time at all.
    seconds = np.where(versions > 1e11, versions // 1000, versions)
    published = np.where((seconds > 1e9) & (seconds < 1e10), seconds, 0) * SECOND
    return BrowserClocks(is_browser, np.array([at or 0 for at in received], np.int64), published)


def _block(
    source: str, rows: list[_Row], layout: Layout, found: dict[Draw, Drawn], control: str | None
) -> Block:
    positions, auctions = zip(*rows, strict=True)
    row_draws, times, ids, revenues, currencies, received, segments = zip(*auctions, strict=True)
    draws: dict[Draw, int] = {}  # There are few, so what follows from one is worked out once.
    of_row = np.array([draws.setdefault(draw, len(draws)) for draw in row_draws])
    versions = np.nan_to_num(np.array([draw.model_timestamp or 0 for draw in draws], float))
    versions = np.clip(versions, 0, _MAX_FILE_VERSION).astype(np.int64)[of_row]
    models = [control if draw.skipped else draw.model for draw in draws]
    columns = {
        "publisher": pa.array([draw.publisher for draw in draws], pa.string()).take(of_row),
        "timestamp": _times([*times]),
        "auction_id": pa.array(ids, pa.string()),
        "modelVersion": pa.array(models, pa.string()).take(of_row),
        "revenue": pa.array(revenues, pa.float64()),
        "currency": pa.array(currencies, pa.string()),
    }
    for name, values in zip(layout.segment, zip(*segments, strict=True), strict=True):
        columns[name] = pa.array(values, pa.string())
    block = Block(source, layout, columns, np.array(positions, np.int64), not_auctions={})
    is_browser = np.array([draw.drawn_by == BROWSER for draw in draws])[of_row]
    block = block._replace(clocks=_clocks(is_browser, received, versions))
    if not layout.share:
        return block
    columns[layout.share] = pa.array([found[d].share for d in draws], pa.float64()).take(of_row)
    sets: dict[RunningSet, int] = {}
    of_draw = np.array([sets.setdefault(found[draw].running, len(sets)) for draw in draws])
    return block._replace(drawn_from=(Headers([*sets], of_draw[of_row]), versions))


class EventReader:
    """For one log, or one partition's messages."""

    def __init__(self, options: ReadOptions) -> None:
        by_account = any(
            name_key(canonical) == "publisher" and name_key(user_name) == _ACCOUNT
            for canonical, user_name in options.columns
        )
        self._options = options
        self._lines = LineReader(
            EventOptions(by_account, bool(options.skipped_as), options.segment)
        )
        self._layout = _LAYOUT._replace(
            segment=tuple(f"{name} (segment)" for name in options.segment)
        )
        self._reassembler, self._floor_values = Reassembler(), FloorValues()
        self._page_rates: dict[str | None, float | None] = {}
        self._weights: dict[str, float | None] = {}
        self._resolve_draw = lru_cache(_MAX_RESOLVED)(partial(resolve_draw, options=options))

    def blocks(self, source: str, lines: Iterable[Line], flush: bool = True) -> Iterator[Block]:
        """A row's key is its source and position, so a line's second row has `source[2]`.

        The last block has no rows. Without `flush`, a later call may continue a split line.
        """
        lines = [*self._reassembler.joined(lines), *(self._reassembler.flush() if flush else ())]
        rows, rejected, not_auctions = defaultdict[str, list[_Row]](list), [], Counter[str]()
        for position, line in lines:
            row_source, count = source, 1
            self._floor_values.observe(line, outcomes := self._lines.outcomes(line))
            for outcome in outcomes:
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
                    rows[row_source].append((position, outcome))
                row_source = f"{source}[{(count := count + 1)}]"
        draws = Counter(auction.draw for group in rows.values() for _, auction in group)
        self._clear_full_caches()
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
                group = [(at, a) for at, a in group if a.draw not in reasons]
            if group:
                yield _block(row_source, group, layout, found, self._options.skipped_as)
        yield Block(
            source,
            rejected=rejected,
            warnings=[*self._warnings(draws), *self._floor_values.warnings()],
            missing_columns=[*{SHARES_NEEDED, _ONE_MODEL} & {*reasons.values()}],
            not_auctions=not_auctions,
        )

    def discard_unfinished(self) -> None:
        self._reassembler = Reassembler()

    def _clear_full_caches(self) -> None:
        for by_name in (self._page_rates, self._weights):
            if len(by_name) > _MAX_NAMES:
                by_name.clear()

    def _resolve(self, draws: Counter[Draw]) -> tuple[Layout, dict[Draw, Drawn], dict[Draw, str]]:
        """Returns the layout, how each draw was made, and a reason for each where it is unknown."""
        options = self._options
        published, algorithms = options.published, options.algorithms
        if published is None:
            reasons = {} if options.shares else dict.fromkeys(draws, SHARES_NEEDED)
            return self._layout._replace(algorithms=algorithms), {}, reasons
        files, found, reasons = published.files_for(draws), dict[Draw, Drawn](), dict[Draw, str]()
        for draw, with_rate in self._with_page_rates(draws, files):
            if isinstance(drawn := self._resolve_draw(with_rate, tuple(files[draw])), str):
                reasons[draw] = drawn
            elif len(drawn.running.names) > MAX_ALGORITHMS:
                reasons[draw] = _TOO_MANY
            else:
                found[draw] = drawn
        if found and not algorithms:
            algorithms = _first_test(found)
            if not algorithms and (newest := published.newest()):
                algorithms = newest.algorithms(options.aliases)
            if len(algorithms) < 2:
                reasons |= dict.fromkeys(found, _ONE_MODEL)
        return self._layout._replace(algorithms=algorithms, share="share"), found, reasons

    def _with_page_rates(
        self, draws: Counter[Draw], files: dict[Draw, Sequence[FloorsFile]]
    ) -> Iterator[tuple[Draw, Draw]]:
        """Each draw, and what its share depends on.

        A group with its own skipRate hides the page's, so that is taken from the others'.
        """
        showing = {d for d in draws if d.drawn_by != BROWSER or shows_top_rate(d, files[d])}
        for draw, _ in reversed(draws.most_common()):
            if draw in showing and draw.drawn_by == BROWSER:
                self._page_rates[draw.publisher] = draw.skip_rate
        for draw in draws:
            rate = draw.skip_rate if draw in showing else self._page_rates.get(draw.publisher)
            # A tiny rate would give one event a huge weight.
            is_valid = rate in (0, 100) or 1 <= (rate or 0) <= 99
            rate = rate if is_valid else None
            yield draw, draw._replace(publisher=None, segment=None, skip_rate=rate)

    def _warnings(self, draws: Iterable[Draw]) -> Iterator[str]:
        if (control := self._options.skipped_as) and any(d.model == control for d in draws):
            yield _CONTROL_IS_A_MODEL
        if self._options.shares and not self._options.published:
            first = self._weights.setdefault
            if any(first(draw.model, draw.weight) != draw.weight for draw in draws):
                yield _WEIGHTS_CHANGE


def _first_test(found: dict[Draw, Drawn]) -> tuple[str, ...]:
    """The running set of the oldest file that is not a pin."""
    tests = ((d.model_timestamp or 0, f.running) for d, f in found.items() if not f.running.is_pin)
    return min(tests, default=(0, RunningSet(())))[1].names
