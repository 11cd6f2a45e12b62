"""Infers a column's role, unit and currency from its name."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from .values.currencies import CODES, COMMON_CODES, currency_name

MAX_NAME_LENGTH = 200
"""A column with a longer name is ignored."""
CPM = "CPM"
TOTALS_ROLES = ("date", "hour", "key_values", "requests")
"""In any other kind of log, columns with these names are ignored."""

_CANONICAL = {
    name.replace("_", ""): name
    for name in (
        *("publisher", "timestamp", "auction_id", "ad_unit"),
        *("bid_1", "bid_2", "algorithm", "share", "revenue", "split_unit"),
        *TOTALS_ROLES,
    )
}
_AD_UNITS = ("adunit", "adunitcode", "adunitid", "adunitname", "adunitpath", "impid")
_BRACKETED_CURRENCY = re.compile(rf"\s*[(\[]([$€£¥₹]|(?i:{COMMON_CODES})|{CODES})[)\]]")
_MICROS = re.compile(r"([\W_]+in)?(?:[\W_]*micros(?![a-z])|[\W_]+micro(?=\)?$))\)?")
_CODE_WORDS = {*COMMON_CODES.lower().split("|")} - {"try", "cop", "php", "ron", "rub", "ars"}
_UNIT_WORDS = {"cpm": CPM, "ecpm": CPM, "cents": "cents", "nanos": "nanos", "millis": "millis"}
_AMOUNT_WORDS = {"revenue", "reserve", "bid", "floor", "bidfloor", "price", "cpm", "auction"}
_BEFORE_CONVERSION = {"original", "orig", "source", "from", "in", "user", "advertiser", "buyer"}


class Role(NamedTuple):
    name: str
    """The canonical column name, or the prefix `revenue_` or `reserve_`."""
    algorithm: str = ""
    rank: int = 0
    """If several columns could have the role, the lowest rank wins."""


def name_key(name: str) -> str:
    name = unicodedata.normalize("NFKC", name[: MAX_NAME_LENGTH + 1])
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def bare_name(header: str) -> str:
    """Without the prefix of Ad Manager's SOAP API, or a note in brackets at the end."""
    return name_key(re.sub(r"(?i)^\W*(dimension|column)\.|\s*\([^()]*\)\s*$", "", header[:200]))


def _words(name: str) -> list[str]:
    return name_key(re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name[:MAX_NAME_LENGTH])).split("_")


def _currency_role(name: str) -> Role | None:
    """The role's `algorithm` is the rest of the name, such as `a1` in `currency_a1`."""
    spaced = re.sub(r"(?i)(currency|(?<=floor)cur$)", r"_\1_", name)
    words = [word for word in _words(spaced) if word not in ("code", "iso", "name", "symbol")]
    others = [word for word in words if word not in ("currency", "ccy", "cur", "curr")]
    if len(others) == len(words) or _BEFORE_CONVERSION.intersection(others):
        return None
    # Next to other words, `cur` often stands for "current".
    short, last = not {"currency", "ccy"} & {*words}, words[-1] not in others
    if words[0] in others and (not last or (short and others in (["revenue"], ["reserve"]))):
        return None
    if not others or (others[0].rstrip("12") in _AMOUNT_WORDS and last):
        return Role("currency")
    return Role("currency", "_".join(others), 1 if last and (not short or "." in name) else 2)


def role_of(header: str) -> Role | None:
    return _role_of(header) if len(header) <= MAX_NAME_LENGTH else None


@lru_cache(maxsize=4096)
def _role_of(header: str) -> Role | None:
    name = header.encode(errors="replace").decode()  # JSON can encode a lone surrogate.
    name = unicodedata.normalize("NFKC", name).strip(" \t\r\n#'\"\ufeff\u200b")
    if role := _currency_role(name):
        return role
    name = re.sub(r"^([Rr]e(?:venue|serve))(?=[A-Z0-9])", r"\1_", name)
    name = _MICROS.sub("", _BRACKETED_CURRENCY.sub("", name).lower())
    key = name_key(name).replace("_", "")
    if key in _AD_UNITS:
        return Role("ad_unit", rank=_AD_UNITS.index(key))
    if key in _CANONICAL:
        return Role(_CANONICAL[key])
    if match := re.fullmatch(r"(revenue|reserve)[\W_]+(\w.*)", name, re.DOTALL):
        return Role(f"{match[1]}_", re.sub(r"\s+", "_", match[2]))
    return None


def unit_from_name(name: str) -> str:
    """Only micros are converted. Other units appear in a warning if columns disagree."""
    words = _words(name)
    if _MICROS.search("_" + "_".join(words)) or re.search("(?i)micro_?(usd|dollars)", name):
        return "micros"
    return next((_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS), "")


def stated_currency(name: str) -> str | None:
    """As in `Revenue A1 (USD)`."""
    match = _BRACKETED_CURRENCY.search(name[:MAX_NAME_LENGTH])
    return currency_name(match[1]) if match else None


def hinted_currency(name: str) -> str | None:
    """As in `revenue_a1_usd`. The suffix stays part of the algorithm's name."""
    return next((word.upper() for word in _words(name)[1:] if word in _CODE_WORDS), None)
