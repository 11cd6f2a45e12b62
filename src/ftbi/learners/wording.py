"""Phrases that the policies' explanations share."""

from datetime import datetime

from ..schemas.records import format_money
from ..schemas.settings import Settings
from ..schemas.times import to_datetime, to_micros


def round_noun(settings: Settings) -> str:
    return "period" if settings.period else "auction"


def format_rounds(count: int, settings: Settings) -> str:
    return f"{count:,} {round_noun(settings)}{'s' * (count != 1)}"


def format_amount(micros: int) -> str:
    text = format_money(micros)
    return text[:-4] + text[-4:].rstrip("0")


def format_time(moment: datetime, zone: str) -> str:
    local = to_datetime(to_micros(moment), zone)
    return local.isoformat(" ", "milliseconds" if local.microsecond else "seconds")


def describe_memory(auctions: int) -> str:
    if auctions == 1:
        return "the winner of the last auction"
    return f"the algorithm with the most revenue over about the last {auctions:,} auctions"
