"""Maps a log's columns to their roles."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from ..schemas.errors import InputError
from .candidates import HINT_SEPARATOR, Candidate, Candidates, MissingColumns
from .column_names import hinted_currency, name_key, role_of, stated_currency, unit_from_name
from .options import ReadOptions
from .totals_columns import NO_SITE, TotalsColumns, as_totals, revenue_unit, totals_columns

MAX_UNKNOWN = 10
PAIRS, BIDS, SPLIT, TOTALS = "revenue pairs", "bids", "a traffic split", "totals"
_NAME_ALGORITHMS = "Name its algorithms, the incumbent first, as in --algorithms a1,a2"
_MAY_BE_EMPTY = ("bid_1", "bid_2", "revenue", "auction_id", "ad_unit", "currency", "split_unit")


class Amount(NamedTuple):
    column: str
    unit: str = ""
    currency: str | None = None


class Layout(NamedTuple):
    """`amounts` holds the revenues, or both bids and the reserves, or a split's single revenue."""

    kind: str
    algorithms: tuple[str, ...]
    publisher: str
    timestamp: str
    amounts: tuple[Amount, ...]
    auction_id: str | None = None
    ad_unit: str | None = None
    currencies: tuple[tuple[str, bool], ...] = ()
    """Each column, and whether it certainly holds currencies. If not, only ISO codes count."""
    algorithm: str | None = None
    share: str | None = None
    absent: tuple[int, ...] = ()
    """The indexes of the algorithms that have no column."""
    unknown: tuple[str, ...] = ()
    """Up to MAX_UNKNOWN columns for algorithms that are not in the run."""
    from_folders: tuple[tuple[str, str | None], ...] = ()
    """Partition columns, each with its constant value."""
    omitted: tuple[str, ...] = ()
    """Fields that the record omits, as writers do with nulls."""
    split_unit: str | None = None
    totals: TotalsColumns | None = None
    segment: tuple[str, ...] = ()

    @property
    def is_split(self) -> bool:
        """As in Settings: totals are a split's."""
        return self.kind in (SPLIT, TOTALS)

    @property
    def numbers(self) -> list[str]:
        others = self.share, self.totals and self.totals.requests
        return [*(amount.column for amount in self.amounts), *filter(None, others)]

    @property
    def columns(self) -> list[str]:
        """The columns to read from the file."""
        text = self.publisher, self.timestamp, self.auction_id, self.ad_unit, self.algorithm
        text += (self.totals.hour, *self.totals.dimensions) if self.totals else ()
        not_in_file = {None, NO_SITE, *self.omitted, *dict(self.from_folders)}
        names = dict.fromkeys(
            [*text, self.split_unit, *dict(self.currencies), *self.numbers, *self.segment]
        )
        return [name for name in names if name is not None and name not in not_in_file]


def _candidates(headers: Sequence[str], options: ReadOptions) -> Candidates:
    plain = Candidates(headers, options)
    return as_totals(plain, headers, options) or plain


def _kind(candidates: Candidates, split: bool | None) -> str:
    roles, pairs = candidates.roles, len(candidates.algorithms("revenue_")) >= 2
    if split or (split is None and not pairs and {"algorithm", "revenue"} <= roles):
        return SPLIT
    return BIDS if not pairs and {"bid_1", "reserve_"} & roles else PAIRS


def _amounts(candidates: list[Candidate], has_currency_column: bool) -> tuple[Amount, ...]:
    # Next to revenue_a1_usd and revenue_a2_usd, a currency column is the original currency.
    implied = [hinted_currency(match.names[0]) for match in candidates]
    if has_currency_column and len({*implied} - {None}) < 2:
        implied = [None] * len(candidates)
    amounts = []
    for (column, (user_name, canonical), *_), suffix_currency in zip(
        candidates, implied, strict=True
    ):
        unit = "micros" if unit_from_name(canonical) == "micros" else unit_from_name(user_name)
        currency = stated_currency(user_name) or stated_currency(canonical) or suffix_currency
        amounts.append(Amount(column, unit, currency))
    return tuple(amounts)


def count_roles(headers: Sequence[str], options: ReadOptions) -> int:
    """Counts the roles that these column names match."""
    return _candidates(headers, options).roles_found


def _totals_layout(candidates: Candidates, options: ReadOptions) -> Layout:
    segment = [*filter(None, map(candidates.named, options.segment))]
    found, algorithms = totals_columns(candidates, options, segment), options.algorithms
    if not algorithms and options.published and (newest := options.published.newest()):
        names = newest.algorithms(options.aliases)
        algorithms = tuple(dict.fromkeys([*names, *filter(None, [options.skipped_as])]))
    if not algorithms:
        raise candidates.error("this log has totals", _NAME_ALGORITHMS)
    currencies = candidates.currencies(algorithms)
    (revenue,) = _amounts([candidates.best("revenue")], bool(currencies))
    return Layout(
        TOTALS,
        algorithms,
        found.publisher,
        found.timestamp,
        (revenue._replace(unit=revenue_unit(revenue.column, revenue.unit)),),
        currencies=tuple(currencies.items()),
        algorithm=found.algorithm,
        share=None if found.requests else candidates.optional("share"),
        totals=found,
    )


def _auctions_layout(candidates: Candidates, options: ReadOptions) -> Layout:
    publisher, timestamp = candidates.best("publisher").column, candidates.best("timestamp").column
    kind, algorithms = _kind(candidates, options.split), options.algorithms
    algorithm = share = None
    absent, unknown = [], []
    if kind == SPLIT:
        if not algorithms:
            raise candidates.error("this is a split log", _NAME_ALGORITHMS)
        amounts, algorithm = [candidates.best("revenue")], candidates.best("algorithm").column
        if not (share := candidates.optional("share")) and not options.shares:
            hint = "Use --column share=YOUR_COLUMN, or --shares 0.5,0.5"
            raise candidates.error("no share column", hint)
    else:
        prefix = "reserve_" if kind == BIDS else "revenue_"
        present = candidates.algorithms(prefix)
        algorithms = algorithms or tuple(match.role.algorithm for match in present.values())
        if len(algorithms) < 2:
            raise candidates.error(
                f"a test needs a {prefix}<name> column for each of two or more algorithms",
                f"Name yours as in --column {prefix}a1=YOUR_COLUMN --column {prefix}a2=YOUR_OTHER",
            )
        keys = [*map(name_key, algorithms)]
        absent = [k for k, key in enumerate(keys) if k and key not in present]
        # A field that holds an object is invalid, not absent.
        nested = {name_key(match.role.algorithm.partition(".")[0]) for match in present.values()}
        absent = [k for k in absent if keys[k] not in nested]
        absent = absent if len(keys) - len(absent) >= 2 else []
        amounts = [candidates.best("bid_1"), candidates.best("bid_2")] if kind == BIDS else []
        amounts += [candidates.best(prefix, n) for k, n in enumerate(algorithms) if k not in absent]
        unknown = [present[key].column for key in sorted(present.keys() - keys)[:MAX_UNKNOWN]]
    currencies = candidates.currencies(algorithms)
    return Layout(
        kind,
        algorithms,
        publisher,
        timestamp,
        _amounts(amounts, bool(currencies)),
        candidates.optional("auction_id"),
        candidates.optional("ad_unit"),
        tuple(currencies.items()),
        algorithm,
        share,
        tuple(absent),
        tuple(unknown),
        split_unit=candidates.optional("split_unit"),
    )


def _segment_columns(candidates: Candidates, layout: Layout, options: ReadOptions) -> Iterator[str]:
    outcomes = {layout.timestamp, layout.auction_id, layout.algorithm, layout.split_unit}
    for name in options.segment:
        if (column := candidates.named(name)) is None:
            raise candidates.error(f"no {name} column", "Name one of these in --segment")
        if column in (*outcomes, *layout.numbers) or (role_of(column) or "?")[0] == "ad_unit":
            raise InputError(
                f"--segment cannot be {name}: a segment is a property of a whole auction that is "
                "known before it runs, such as its country or device"
            )
        yield column


@lru_cache(maxsize=256)
def find_layout(headers: tuple[str, ...], options: ReadOptions) -> Layout:
    candidates = _candidates(headers, options)
    try:
        layout = (_totals_layout if candidates.is_totals else _auctions_layout)(candidates, options)
    except MissingColumns:
        if options.totals is False and try_layout(headers, replace(options, totals=None)):
            problem = "it has totals, and the run has single auctions"
            raise candidates.error(
                problem, "Totals need a run of their own, with a period"
            ) from None
        raise
    layout = layout._replace(segment=tuple(_segment_columns(candidates, layout, options)))
    from_folders = ((n, candidates.folders[n]) for n in layout.columns if n in candidates.folders)
    return layout._replace(from_folders=tuple(from_folders))


@lru_cache(maxsize=256)
def record_layout(fields: tuple[str, ...], options: ReadOptions) -> Layout:
    """Like `find_layout`, for a record that may omit its null fields."""
    try:
        return find_layout(fields, options)
    except MissingColumns:
        candidates = _candidates(fields, options)
        empty = [
            candidates.mapped(role) or role
            for role in _MAY_BE_EMPTY
            if (role, "") not in candidates.by_role
            and (candidates.mapped(role) or role in ("bid_1", "bid_2", "revenue"))
            and (not role.startswith("bid") or candidates.algorithms("reserve_"))
            and not any(field.startswith(f"{candidates.mapped(role) or role}.") for field in fields)
        ]
        empty += (name for name in options.segment if not candidates.named(name))
        if not (layout := try_layout([*fields, *empty], options)):
            raise
        return layout._replace(omitted=tuple(name for name in empty if name in layout.columns))


def as_reason(error: InputError) -> str:
    """Strips the hint from an error, so that rows with the same problem are counted together."""
    return str(error).partition(HINT_SEPARATOR)[0]


def try_layout(headers: Sequence[str], options: ReadOptions) -> Layout | None:
    try:
        return find_layout(tuple(headers), options)
    except InputError:
        return None
