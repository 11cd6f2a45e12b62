"""Which of a log's columns is which."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .column_names import Role, hinted_currency, name_key, role_of, stated_currency, unit_in
from .options import ReadOptions

MAX_UNKNOWN = 10
PAIRS, BIDS, SPLIT = "revenue pairs", "bids", "a traffic split"
_ADVICE = ". Columns found: "
_MAY_BE_EMPTY = ("bid_1", "bid_2", "revenue", "auction_id", "ad_unit", "currency", "split_unit")


class MissingColumns(InputError):
    recognised = 0
    """How many of our roles were found all the same."""


class Amount(NamedTuple):
    column: str
    unit: str = ""
    currency: str | None = None


class Layout(NamedTuple):
    """`amounts` are the revenues; or both bids and the reserves; or a split's one revenue."""

    kind: str
    algorithms: tuple[str, ...]
    publisher: str
    timestamp: str
    amounts: tuple[Amount, ...]
    auction_id: str | None = None
    ad_unit: str | None = None
    currencies: tuple[tuple[str, bool], ...] = ()
    """Each with whether it is sure to hold currencies. In another, only codes are believed."""
    algorithm: str | None = None
    share: str | None = None
    absent: tuple[int, ...] = ()
    """The algorithms that have no column, and so no amount."""
    unknown: tuple[str, ...] = ()
    """A few of the columns that are for algorithms which the run does not have."""
    from_folders: tuple[tuple[str, str | None], ...] = ()
    """Columns that are not in the file, each with the value that all its rows have."""
    omitted: tuple[str, ...] = ()
    """Fields that a record left out, as writers do with empty ones."""
    split_unit: str | None = None

    @property
    def numbers(self) -> list[str]:
        return [amount.column for amount in self.amounts] + ([self.share] if self.share else [])

    @property
    def columns(self) -> list[str]:
        """Those to read from the file."""
        text = self.publisher, self.timestamp, self.auction_id, self.ad_unit, self.algorithm
        elsewhere = {None, *self.omitted, *dict(self.from_folders)}
        names = dict.fromkeys([*text, self.split_unit, *dict(self.currencies), *self.numbers])
        return [name for name in names if name is not None and name not in elsewhere]


class _Claim(NamedTuple):
    column: str
    names: tuple[str, str]
    """The user's and ours."""
    role: Role
    rank: tuple[bool, int, bool]
    """--column beats any name, and a file's own column beats its folder's."""


class _Claims:
    """The columns that could have each role."""

    def __init__(self, headers: Sequence[str], options: ReadOptions) -> None:
        self._headers, self._options = headers, options
        self.by_role: dict[tuple[str, str], list[_Claim]] = {}
        self.folders = {f"{key}=…": value for key, value in options.from_folders}
        named = [(h, h) for h in headers] + [(f"{k}=…", k) for k, _ in options.from_folders]
        renamed: dict[str, list[str]] = {}
        for ours, theirs in options.columns:
            exact = [column for column, name in named if name == theirs]
            for column in exact or [c for c, name in named if name_key(name) == name_key(theirs)]:
                renamed.setdefault(column, []).append(ours)
        for column, name in named:
            for ours in renamed.get(column, [name]):
                if role := role_of(ours):
                    rank = column not in renamed, role.rank, column in self.folders
                    key = role.name, "" if role.name == "currency" else name_key(role.algorithm)
                    self.by_role.setdefault(key, []).append(
                        _Claim(column, (name, ours), role, rank)
                    )

    @property
    def recognised(self) -> int:
        return sum(any(c.column not in self.folders for c in cs) for cs in self.by_role.values())

    def refuse(self, problem: str, remedy: str) -> MissingColumns:
        found = ", ".join(printable(header, 40) for header in self._headers[:80]) or "none"
        error = MissingColumns(f"{problem}{_ADVICE}{found}. {remedy}")
        error.recognised = self.recognised
        return error

    def mapped(self, role: str, algorithm: str = "") -> str | None:
        """The user's name for it, if --column gives one."""
        for ours, theirs in self._options.columns:
            if (role_of(ours) or "?")[:2] == (role, algorithm.lower()):
                return theirs
        return None

    def best(self, role: str, algorithm: str = "") -> _Claim:
        claims, name = self.by_role.get((role, name_key(algorithm)), []), role + algorithm
        if not claims and (theirs := self.mapped(role, algorithm)):
            raise self.refuse(f"no {name} column", f"--column names {theirs}, which is not there")
        least = min((claim.rank for claim in claims), default=None)
        if len(claims := [claim for claim in claims if claim.rank == least]) != 1:
            raise self.refuse(
                f"{len(claims)} columns could be {name}" if claims else f"no {name} column",
                f"Say which it is with --column {name}=YOUR_COLUMN"
                + ("" if self.by_role else ", or if this is no log, leave it out"),
            )
        return claims[0]

    def optional(self, role: str) -> str | None:
        return self.best(role).column if self.mapped(role) or (role, "") in self.by_role else None

    def algorithms(self, prefix: str) -> dict[str, _Claim]:
        return {key: claims[0] for (role, key), claims in self.by_role.items() if role == prefix}

    def currencies(self, algorithms: Sequence[str]) -> dict[str, bool]:
        """Every column that is surely about our amounts; failing those, any that may be."""
        claims, keys = self.by_role.get(("currency", ""), []), {*map(name_key, algorithms)}
        if self.mapped("currency"):
            chosen = [claim for claim in claims if not claim.rank[0]] or [self.best("currency")]
        else:
            chosen = [c for c in claims if not c.role.rank or c.role.algorithm in keys]
        guessed = {claim.column: False for claim in claims if claim.role.rank == 1}
        return {claim.column: True for claim in chosen} or guessed

    def kind(self) -> str:
        roles, split = {role for role, _ in self.by_role}, self._options.split
        pairs = len(self.algorithms("revenue_")) >= 2
        if split or (split is None and not pairs and {"algorithm", "revenue"} <= roles):
            return SPLIT
        return BIDS if not pairs and {"bid_1", "reserve_"} & roles else PAIRS


def _amounts(claims: list[_Claim], has_currency_column: bool) -> tuple[Amount, ...]:
    # Beside revenue_a1_usd and revenue_a2_usd, a currency column is what they were converted from.
    hints = [hinted_currency(claim.names[0]) for claim in claims]
    if has_currency_column and len({*hints} - {None}) < 2:
        hints = [None] * len(claims)
    amounts = []
    for (column, (theirs, ours), *_), hint in zip(claims, hints, strict=True):
        unit = "micros" if unit_in(ours) == "micros" else unit_in(theirs)
        currency = stated_currency(theirs) or stated_currency(ours) or hint
        amounts.append(Amount(column, unit, currency))
    return tuple(amounts)


def recognised(headers: Sequence[str], options: ReadOptions) -> int:
    """How many of our roles these names have."""
    return _Claims(headers, options).recognised


@lru_cache(maxsize=256)
def find_layout(headers: tuple[str, ...], options: ReadOptions) -> Layout:
    claims = _Claims(headers, options)
    publisher, timestamp = claims.best("publisher").column, claims.best("timestamp").column
    kind, algorithms, algorithm, share = claims.kind(), options.algorithms, None, None
    absent, unknown = [], []
    if kind == SPLIT:
        if not algorithms:
            remedy = "Name its algorithms, the incumbent first, as in --algorithms a1,a2"
            raise claims.refuse("this is a split log", remedy)
        amounts, algorithm = [claims.best("revenue")], claims.best("algorithm").column
        if not (share := claims.optional("share")) and not options.shares:
            remedy = "Use --column share=YOUR_COLUMN, or --shares 0.5,0.5"
            raise claims.refuse("no share column", remedy)
    else:
        prefix = "reserve_" if kind == BIDS else "revenue_"
        present = claims.algorithms(prefix)
        algorithms = algorithms or tuple(claim.role.algorithm for claim in present.values())
        if len(algorithms) < 2:
            raise claims.refuse(
                f"a test needs a {prefix}<name> column for each of two or more algorithms",
                f"Name yours as in --column {prefix}a1=YOUR_COLUMN --column {prefix}a2=YOUR_OTHER",
            )
        keys = [*map(name_key, algorithms)]
        absent = [k for k, key in enumerate(keys) if k and key not in present]
        # A field that holds an object is unreadable, and not absent.
        nested = {name_key(claim.role.algorithm.partition(".")[0]) for claim in present.values()}
        absent = [k for k in absent if keys[k] not in nested]
        absent = absent if len(keys) - len(absent) >= 2 else []
        amounts = [claims.best("bid_1"), claims.best("bid_2")] if kind == BIDS else []
        amounts += [claims.best(prefix, n) for k, n in enumerate(algorithms) if k not in absent]
        unknown = [present[key].column for key in sorted(present.keys() - keys)[:MAX_UNKNOWN]]
    currencies = claims.currencies(algorithms)
    layout = Layout(
        kind,
        algorithms,
        publisher,
        timestamp,
        _amounts(amounts, bool(currencies)),
        claims.optional("auction_id"),
        claims.optional("ad_unit"),
        tuple(currencies.items()),
        algorithm,
        share,
        tuple(absent),
        tuple(unknown),
        split_unit=claims.optional("split_unit"),
    )
    from_folders = ((n, claims.folders[n]) for n in layout.columns if n in claims.folders)
    return layout._replace(from_folders=tuple(from_folders))


@lru_cache(maxsize=256)
def record_layout(fields: tuple[str, ...], options: ReadOptions) -> Layout:
    """As `find_layout`, for a record that may leave out a field which has nothing in it."""
    try:
        return find_layout(fields, options)
    except MissingColumns:
        claims = _Claims(fields, options)
        empty = [
            claims.mapped(role) or role
            for role in _MAY_BE_EMPTY
            if (role, "") not in claims.by_role
            and (claims.mapped(role) or role in ("bid_1", "bid_2", "revenue"))
            and (not role.startswith("bid") or claims.algorithms("reserve_"))
            and not any(field.startswith(f"{claims.mapped(role) or role}.") for field in fields)
        ]
        if not (layout := try_layout([*fields, *empty], options)):
            raise
        return layout._replace(omitted=tuple(name for name in empty if name in layout.columns))


def as_reason(error: InputError) -> str:
    """For a rejected row: the problem alone, so that rows with one problem are counted together."""
    return str(error).partition(_ADVICE)[0]


def try_layout(headers: Sequence[str], options: ReadOptions) -> Layout | None:
    try:
        return find_layout(tuple(headers), options)
    except InputError:
        return None
