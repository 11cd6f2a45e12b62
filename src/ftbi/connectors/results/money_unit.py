"""What a run's manifest or bookmark says about its amounts: their unit, and what they measure."""

import json
import re

from ...formats.read_stats import ReadStats
from ...schemas.records import Json
from ...schemas.settings import Settings

# Earlier releases stored the unit only in their description of the log.
_CURRENCY = re.compile(r"; amounts [^;]*, in ([A-Z]{3});")
_CPM = re.compile(
    r"^Read [\d,]+ Prebid analytics files?(, [\d,]+ floors files?)?[.;]"
    r"|; amounts as written, in CPM, in "
)


def unit_fields(stats: ReadStats, settings: Settings) -> Json:
    fields = {"currency": next(iter(+stats.currencies), settings.currency), "cpm": stats.is_cpm}
    fields |= {"prebid": True} if stats.prebid_rows else {}
    return fields | ({"adjusted": dict(+stats.adjusted)} if +stats.adjusted else {})


def _description(fields: Json) -> str:
    return " ".join(fields.get("understood", ()))


def currency_of(fields: Json) -> str | None:
    if "currency" not in fields and (described := _CURRENCY.search(_description(fields))):
        return described[1]
    # A stream whose first auctions named none keeps it in its position.
    return fields.get("currency") or json.loads(fields.get("position", "{}")).get("currency")


def is_top_bid(fields: Json) -> bool:
    """Whether revenue is the top bid in Prebid's own log."""
    return is_cpm(fields) and bool(
        fields.get("prebid") or "Prebid analytics" in _description(fields)
    )


def is_cpm(fields: Json) -> bool:
    """Whether every amount is known to be a price for 1,000 impressions."""
    return fields.get("cpm", fields.get("prebid") or bool(_CPM.search(_description(fields))))
