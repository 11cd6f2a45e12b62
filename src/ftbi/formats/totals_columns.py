"""Recognises totals by their columns, under our names or Ad Manager's; see docs/totals.md."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .candidates import Candidates
from .column_names import bare_name, name_key
from .options import ReadOptions

DEFAULT_KEY = "ftbi"
NO_SITE, NETWORK = "(no site)", "network"
"""The publisher column of a report that has none, and the publisher's name there."""

_CUSTOM_DIMENSION = r"(top_level_dimension_key|custom_dimension|ekv_dimension)(_\d+)?(_value)?"
_TOTAL_REVENUES = (
    "total_revenue|total_line_item_level_all_revenue|total_cpm_cpc_cpd_and_vcpm_revenue",
    "total_(line_item_level_)?cpm_and_cpc_revenue|(total_)?revenue_without_cpd",
)
_SYNONYMS = {
    "publisher": ("publisher", "site|site_name|website|sitio|sito", "domain"),
    "timestamp": ("timestamp", "period|period_start"),
    "date": ("date", "day|datum|fecha"),
    "hour": ("hour|hour_of_day|stunde|heure|hora|ora|uur",),
    "key_values": ("key_?values?(_name)?|custom_criteria",),
    "requests": ("requests", "(total_)?ad_requests|total_requests"),
    "revenue": ("revenue", *_TOTAL_REVENUES),
}
"""Patterns for each role's column, the preferred first."""
_OF_AD_MANAGER = re.compile(
    "|".join((*_SYNONYMS["key_values"], _CUSTOM_DIMENSION, *_TOTAL_REVENUES, "total_ad_requests"))
)
_DIMENSION = re.compile(
    r"(ad_unit|country|device(_category|_type)?)(_(criteria_)?id|_name|_code|_path)?(_\d+)?"
)
"""Never a metric, whose revision would then pass for another part of the period."""
_METRIC = re.compile(r"^(column|total)_|impressions|clicks|revenue|ctr|cpm|_id$")
_OF_AUCTIONS = {"auction_id", "share", "bid_1", "reserve_"}


class TotalsColumns(NamedTuple):
    publisher: str
    timestamp: str
    is_date: bool
    """That column is named as a date."""
    hour: str | None
    algorithm: str
    has_keys: bool
    """That column holds `key=value`."""
    requests: str | None
    is_report: bool
    """It has Ad Manager's columns."""
    dimensions: tuple[str, ...]
    """The other columns that divide a period's rows, such as the ad unit."""
    ignored: tuple[str, ...]
    """Those with unknown names, which might."""


def _synonyms(headers: Sequence[str], key: str) -> dict[str, str]:
    bare = {header: bare_name(header) for header in headers}
    synonyms = {header: name for header, name in bare.items() if name.startswith("ad_unit")}
    algorithm = "algorithm", f"{re.escape(name_key(key))}(_value)?", _CUSTOM_DIMENSION
    for role, patterns in (_SYNONYMS | {"algorithm": algorithm}).items():
        found = ([h for h in headers if re.fullmatch(pattern, bare[h])] for pattern in patterns)
        synonyms |= dict.fromkeys(next(filter(None, found), ()), role)
    return synonyms


def _is_report(headers: Sequence[str], key: str) -> bool:
    """Whether any column has a name that only Ad Manager gives."""
    return any(
        header.lower().startswith(("dimension.", "column."))
        or _OF_AD_MANAGER.fullmatch(bare_name(header))
        or bare_name(header) == name_key(key)
        for header in headers
    )


def as_totals(plain: Candidates, headers: Sequence[str], options: ReadOptions) -> Candidates | None:
    """The candidates for the roles of totals, or None if the log has single auctions."""
    has_auctions = len(plain.algorithms("revenue_")) >= 2 or bool(plain.roles & _OF_AUCTIONS)
    key, names = options.key or DEFAULT_KEY, [*headers, *(n for n, _ in options.from_folders)]
    if plain.roles & _OF_AUCTIONS == {"share"} and "timestamp" not in plain.roles:
        has_auctions = not _is_report(headers, key)
    if options.totals is False or (has_auctions and not options.totals):
        return None
    roles = (totals := Candidates(headers, options, _synonyms(names, key))).roles
    has_algorithm = bool(roles & {"algorithm", "key_values"})
    if options.totals or ("requests" in roles and (has_algorithm or "revenue" in roles)):
        return totals
    if {"timestamp", "algorithm", "revenue"} <= plain.roles:
        return totals if options.published and not options.shares else None
    is_dated = "date" in roles and (has_algorithm or _is_report(headers, key))
    return totals if is_dated or "key_values" in roles else None


def revenue_unit(column: str, named_unit: str) -> str:
    """The SOAP API gives micros. `Total CPM and CPC revenue` is money, and not a CPM."""
    if re.match(r"column_|total_line_item_level_", name_key(column)):
        return "micros"
    return "" if named_unit != "micros" and "cpc" in name_key(column).split("_") else named_unit


def _requests(candidates: Candidates, options: ReadOptions) -> str | None:
    if column := candidates.optional("requests"):
        if "impression" in column.lower():
            raise InputError(
                f"{printable(column, 60)} cannot stand for requests, as a floor changes the number "
                "of impressions. Use the metric Total ad requests, or give --published or --shares"
            )
    elif not (options.published or options.shares or candidates.optional("share")):
        raise candidates.error(
            "no requests column",
            "Add the metric Total ad requests, or name it with --column requests=YOUR_COLUMN. If "
            "the report cannot have it, give the shares with --published or --shares. "
            "Impressions are no substitute, as a floor changes them",
        )
    return column


def totals_columns(
    candidates: Candidates, options: ReadOptions, segment: Sequence[str]
) -> TotalsColumns:
    """Raises an error that names the dimension or metric to add to the report."""

    def first_of(roles: Sequence[str], advice: str) -> str:
        for role in (
            *filter(candidates.mapped, roles),
            *(r for r in roles if r in candidates.roles),
        ):
            return role
        hint = f"{advice}, or say which it is with --column {roles[-1]}=YOUR_COLUMN"
        raise candidates.error(f"no {roles[-1]} column", hint)

    key = options.key or DEFAULT_KEY
    time = first_of(("timestamp", "date"), "Add the dimension Date")
    algorithm = first_of(
        ("key_values", "algorithm"), f"Add the dimension Key-values or a custom dimension for {key}"
    )
    first_of(("revenue",), "Add the metric Total revenue")
    # The sum over sites is a fair default for a report, which has no other name for a publisher.
    is_report = algorithm == "key_values" or _is_report(candidates.headers, key)
    needs_publisher = not is_report or candidates.optional("publisher")
    has_hour = time == "date" or candidates.mapped("hour") or candidates.mapped("timestamp")
    found = TotalsColumns(
        candidates.best("publisher").column if needs_publisher else NO_SITE,
        candidates.best(time).column,
        time == "date",
        candidates.optional("hour") if has_hour else None,
        candidates.best(algorithm).column,
        algorithm == "key_values",
        _requests(candidates, options),
        is_report,
        (),
        (),
    )
    others = [name for name in (*candidates.headers, *candidates.folders) if name not in found]
    dimensions = {
        name
        for name in others
        if _DIMENSION.fullmatch(bare_name(name)) or name.lower().startswith("dimension.")
    }
    dimensions |= {*filter(None, [candidates.optional("ad_unit")]), *candidates.currencies(())}
    dimensions |= {*segment}  # A stream may put several segments' rows under one key.
    with_role = {each.column for group in candidates.by_role.values() for each in group}
    ignored = (
        n
        for n in others
        if n and n not in dimensions | with_role and not _METRIC.search(name_key(n))
    )
    return found._replace(
        dimensions=tuple(sorted(dimensions, key=bare_name)), ignored=tuple(ignored)[:8]
    )
