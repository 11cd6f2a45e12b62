"""Maps a log's columns to their roles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .column_names import Role, hinted_currency, name_key, role_of, stated_currency, unit_from_name
from .options import ReadOptions

MAX_UNKNOWN = 10
PAIRS, BIDS, SPLIT = "revenue pairs", "bids", "a traffic split"
_HINT_SEPARATOR = ". Columns found: "
_MAY_BE_EMPTY = ("bid_1", "bid_2", "revenue", "auction_id", "ad_unit", "currency", "split_unit")


class MissingColumns(InputError):
    roles_found = 0
    """The number of roles that were found nevertheless."""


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

    @property
    def numbers(self) -> list[str]:
        return [amount.column for amount in self.amounts] + ([self.share] if self.share else [])

    @property
    def columns(self) -> list[str]:
        """The columns to read from the file."""
        text = self.publisher, self.timestamp, self.auction_id, self.ad_unit, self.algorithm
        not_in_file = {None, *self.omitted, *dict(self.from_folders)}
        names = dict.fromkeys([*text, self.split_unit, *dict(self.currencies), *self.numbers])
        return [name for name in names if name is not None and name not in not_in_file]


class _Candidate(NamedTuple):
    column: str
    names: tuple[str, str]
    """The user's name and the canonical name."""
    role: Role
    rank: tuple[bool, int, bool]
    """Lower wins: --column beats any name, and a file's column beats a partition column."""


class _Candidates:
    """The candidate columns for each role."""

    def __init__(self, headers: Sequence[str], options: ReadOptions) -> None:
        self._headers, self._options = headers, options
        self.by_role: dict[tuple[str, str], list[_Candidate]] = {}
        self.folders = {f"{key}=…": value for key, value in options.from_folders}
        named = [(h, h) for h in headers] + [(f"{k}=…", k) for k, _ in options.from_folders]
        renamed: dict[str, list[str]] = {}
        for canonical, user_name in options.columns:
            exact = [column for column, name in named if name == user_name]
            for column in exact or [
                c for c, name in named if name_key(name) == name_key(user_name)
            ]:
                renamed.setdefault(column, []).append(canonical)
        for column, name in named:
            for canonical in renamed.get(column, [name]):
                if role := role_of(canonical):
                    rank = column not in renamed, role.rank, column in self.folders
                    key = role.name, "" if role.name == "currency" else name_key(role.algorithm)
                    self.by_role.setdefault(key, []).append(
                        _Candidate(column, (name, canonical), role, rank)
                    )

    @property
    def roles_found(self) -> int:
        return sum(
            any(c.column not in self.folders for c in group) for group in self.by_role.values()
        )

    def error(self, problem: str, hint: str) -> MissingColumns:
        found = ", ".join(printable(header, 40) for header in self._headers[:80]) or "none"
        error = MissingColumns(f"{problem}{_HINT_SEPARATOR}{found}. {hint}")
        error.roles_found = self.roles_found
        return error

    def mapped(self, role: str, algorithm: str = "") -> str | None:
        """Returns the user's name for the role, if --column maps one."""
        for canonical, user_name in self._options.columns:
            if (role_of(canonical) or "?")[:2] == (role, algorithm.lower()):
                return user_name
        return None

    def best(self, role: str, algorithm: str = "") -> _Candidate:
        candidates, name = self.by_role.get((role, name_key(algorithm)), []), role + algorithm
        if not candidates and (user_name := self.mapped(role, algorithm)):
            raise self.error(f"no {name} column", f"--column names {user_name}, which is not there")
        best_rank = min((match.rank for match in candidates), default=None)
        if len(candidates := [match for match in candidates if match.rank == best_rank]) != 1:
            raise self.error(
                f"{len(candidates)} columns could be {name}" if candidates else f"no {name} column",
                f"Say which it is with --column {name}=YOUR_COLUMN"
                + ("" if self.by_role else ", or if this is no log, leave it out"),
            )
        return candidates[0]

    def optional(self, role: str) -> str | None:
        return self.best(role).column if self.mapped(role) or (role, "") in self.by_role else None

    def algorithms(self, prefix: str) -> dict[str, _Candidate]:
        return {
            key: candidates[0] for (role, key), candidates in self.by_role.items() if role == prefix
        }

    def currencies(self, algorithms: Sequence[str]) -> dict[str, bool]:
        """Returns the columns that certainly hold the currency, or else the likely ones."""
        candidates, keys = self.by_role.get(("currency", ""), []), {*map(name_key, algorithms)}
        if self.mapped("currency"):
            chosen = [match for match in candidates if not match.rank[0]] or [self.best("currency")]
        else:
            chosen = [c for c in candidates if not c.role.rank or c.role.algorithm in keys]
        guessed = {match.column: False for match in candidates if match.role.rank == 1}
        return {match.column: True for match in chosen} or guessed

    def kind(self) -> str:
        roles, split = {role for role, _ in self.by_role}, self._options.split
        pairs = len(self.algorithms("revenue_")) >= 2
        if split or (split is None and not pairs and {"algorithm", "revenue"} <= roles):
            return SPLIT
        return BIDS if not pairs and {"bid_1", "reserve_"} & roles else PAIRS


def _amounts(candidates: list[_Candidate], has_currency_column: bool) -> tuple[Amount, ...]:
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
    return _Candidates(headers, options).roles_found


@lru_cache(maxsize=256)
def find_layout(headers: tuple[str, ...], options: ReadOptions) -> Layout:
    candidates = _Candidates(headers, options)
    publisher, timestamp = candidates.best("publisher").column, candidates.best("timestamp").column
    kind, algorithms, algorithm, share = candidates.kind(), options.algorithms, None, None
    absent, unknown = [], []
    if kind == SPLIT:
        if not algorithms:
            hint = "Name its algorithms, the incumbent first, as in --algorithms a1,a2"
            raise candidates.error("this is a split log", hint)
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
    layout = Layout(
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
    from_folders = ((n, candidates.folders[n]) for n in layout.columns if n in candidates.folders)
    return layout._replace(from_folders=tuple(from_folders))


@lru_cache(maxsize=256)
def record_layout(fields: tuple[str, ...], options: ReadOptions) -> Layout:
    """Like `find_layout`, for a record that may omit its null fields."""
    try:
        return find_layout(fields, options)
    except MissingColumns:
        candidates = _Candidates(fields, options)
        empty = [
            candidates.mapped(role) or role
            for role in _MAY_BE_EMPTY
            if (role, "") not in candidates.by_role
            and (candidates.mapped(role) or role in ("bid_1", "bid_2", "revenue"))
            and (not role.startswith("bid") or candidates.algorithms("reserve_"))
            and not any(field.startswith(f"{candidates.mapped(role) or role}.") for field in fields)
        ]
        if not (layout := try_layout([*fields, *empty], options)):
            raise
        return layout._replace(omitted=tuple(name for name in empty if name in layout.columns))


def as_reason(error: InputError) -> str:
    """Strips the hint from an error, so that rows with the same problem are counted together."""
    return str(error).partition(_HINT_SEPARATOR)[0]


def try_layout(headers: Sequence[str], options: ReadOptions) -> Layout | None:
    try:
        return find_layout(tuple(headers), options)
    except InputError:
        return None
