"""Which of a log's columns is which."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .options import ReadOptions

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|"
    "ZAR|KRW|SGD|HKD|TWD|THB|IDR|MYR|PHP|VND|ILS|AED|SAR|ARS|CLP|COP"
)
_ADVICE = ". Columns found: "
PAIRS, BIDS, SPLIT = "revenue pairs", "bids", "a traffic split"
_FIXED = {
    name.replace("_", ""): name
    for name in (
        *("publisher", "timestamp", "auction_id", "currency"),
        *("bid_1", "bid_2", "algorithm", "share", "revenue"),
    )
}
_CURRENCY = re.compile(rf"\s*[(\[]([$€£¥]|{CURRENCY_CODES})[)\]]\s*$", re.IGNORECASE)


class Amount(NamedTuple):
    column: str
    in_micros: bool

    @property
    def currency(self) -> str | None:
        """As in `Revenue A1 (USD)`."""
        return (match := _CURRENCY.search(self.column)) and match[1]


class Layout(NamedTuple):
    """`amounts` are the revenues; or both bids and the reserves; or a split's one revenue."""

    kind: str
    algorithms: tuple[str, ...]
    publisher: str
    timestamp: str
    amounts: tuple[Amount, ...]
    auction_id: str | None
    currency: str | None
    algorithm: str | None
    share: str | None

    @property
    def numbers(self) -> list[str]:
        return [amount.column for amount in self.amounts] + ([self.share] if self.share else [])

    @property
    def columns(self) -> list[str]:
        text = (self.publisher, self.timestamp, self.auction_id, self.currency, self.algorithm)
        return list(dict.fromkeys([name for name in text if name is not None] + self.numbers))


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", name).lower()).strip("_")


def role_of(header: str) -> tuple[str, str, bool] | None:
    """Our name for a column, or `revenue_` or `reserve_` with the algorithm; and if in micros."""
    name = unicodedata.normalize("NFKC", header).strip(" \t\r\n#'\"\ufeff\u200b")
    name = re.sub(r"^([Rr]e(?:venue|serve))(?=[A-Z0-9])", r"\1_", name)
    name = re.sub(r"(?<=[a-z0-9])(?=Micros$)", "_", name).lower()
    name, in_micros = re.subn(r"[\W_]+micros\)?$", "", name)
    name = _CURRENCY.sub("", name)
    if fixed := _FIXED.get(_key(name).replace("_", "")):
        return fixed, "", bool(in_micros)
    if match := re.fullmatch(r"(revenue|reserve)[\W_]+(\w.*)", name, re.DOTALL):
        return f"{match[1]}_", re.sub(r"\s+", "_", match[2]), bool(in_micros)
    return None


def _assign(headers: Sequence[str], options: ReadOptions) -> tuple[dict, dict[str, str]]:
    """The columns that claim each role, and each algorithm's name by its key."""
    renamed: dict[str, list[str]] = {}
    for ours, theirs in options.columns:
        exact = [header for header in headers if header == theirs]
        for header in exact or [header for header in headers if _key(header) == _key(theirs)]:
            renamed.setdefault(header, []).append(ours)
    claims: dict[tuple[str, str], list[Amount]] = {}
    mapped, names = set(), {}
    for header in headers:
        for name in renamed.get(header, [header]):
            if not (found := role_of(name)):
                continue
            role = found[0], _key(found[1])
            names.setdefault(role[1], found[1])
            if header in renamed and role not in mapped:
                mapped.add(role)
                claims[role] = []
            if header in renamed or role not in mapped:
                claims.setdefault(role, []).append(Amount(header, found[2]))
    return claims, names


def recognised(headers: Sequence[str], options: ReadOptions) -> int:
    return len(_assign(headers, options)[0])


def _kind(claims: dict, options: ReadOptions) -> str:
    revenues = sum(role == "revenue_" for role, _ in claims)
    if options.split or (
        options.split is None and revenues < 2 and {("algorithm", ""), ("revenue", "")} <= {*claims}
    ):
        return SPLIT
    return (
        BIDS if revenues < 2 and any(role in ("bid_1", "reserve_") for role, _ in claims) else PAIRS
    )


@lru_cache(maxsize=256)
def find_layout(headers: tuple[str, ...], options: ReadOptions) -> Layout:
    claims, names = _assign(headers, options)

    def refuse(problem: str, remedy: str) -> InputError:
        found = ", ".join(printable(header, 40) for header in headers[:80]) or "none"
        return InputError(f"{problem}{_ADVICE}{found}. {remedy}")

    def need(role: str, algorithm: str = "") -> Amount:
        columns, name = claims.get((role, _key(algorithm)), []), role + algorithm
        for ours, theirs in () if columns else options.columns:
            if (role_of(ours) or "?")[:2] == (role, algorithm.lower()):
                raise refuse(f"no {name} column", f"--column names {theirs}, which is not there")
        if len(columns) != 1:
            raise refuse(
                f"{len(columns)} columns could be {name}" if columns else f"no {name} column",
                f"Say which it is with --column {name}=YOUR_COLUMN"
                + ("" if claims else ", or if this is no log, leave it out"),
            )
        return columns[0]

    def optional(role: str) -> str | None:
        asked = any((role_of(ours) or "?")[0] == role for ours, _ in options.columns)
        return need(role).column if asked or (role, "") in claims else None

    publisher, timestamp = need("publisher").column, need("timestamp").column
    kind, algorithms, algorithm, share = _kind(claims, options), options.algorithms, None, None
    if kind == SPLIT:
        if not algorithms:
            raise refuse("this is a split log", "Name its algorithms, as in --algorithms a1,a2")
        amounts, algorithm, share = [need("revenue")], need("algorithm").column, optional("share")
        if share is None and not options.shares:
            raise refuse("no share column", "Use --column share=YOUR_COLUMN, or --shares 0.5,0.5")
    else:
        prefix = "reserve_" if kind == BIDS else "revenue_"
        present = tuple(names[key] for role, key in claims if role == prefix)
        algorithms = algorithms or present
        if len(algorithms) < 2:
            raise refuse(
                f"a test needs a {prefix}<name> column for each of two or more algorithms",
                f"Name yours as in --column {prefix}a1=YOUR_COLUMN --column {prefix}a2=YOUR_OTHER",
            )
        amounts = [need("bid_1"), need("bid_2")] if kind == BIDS else []
        amounts += [need(prefix, name) for name in algorithms]
        if options.discovered and len(present) > len(algorithms):
            raise refuse(
                f"the first log has only the algorithms {', '.join(algorithms)}",
                "Choose among them with --algorithms",
            )
    return Layout(
        kind,
        algorithms,
        publisher,
        timestamp,
        tuple(amounts),
        optional("auction_id"),
        optional("currency"),
        algorithm,
        share,
    )


def as_reason(error: InputError) -> str:
    """For a rejected row: the problem alone, so that rows with one problem are counted together."""
    return str(error).partition(_ADVICE)[0]


def try_layout(headers: Sequence[str], options: ReadOptions) -> Layout | None:
    try:
        return find_layout(tuple(headers), options)
    except InputError:
        return None
