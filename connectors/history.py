"""Where each floors file that ftbi has published is kept.

`ftbi-DAY/TIMESTAMP/PUBLISHER.json` finds an auction's file with no search, and lets old days be
deleted whole. `ftbi-latest/PUBLISHER.json` is a copy of each publisher's newest.
"""

import re
from datetime import UTC, datetime

from ..schemas.names import file_stem

EVERYONE_ELSE = "_others.json"
"""The file of all publishers that have none of their own. No publisher's name escapes to this."""
LATEST = "ftbi-latest"
OURS = re.compile(r"ftbi-(latest|\d{4}-\d\d-\d\d)/")
LAST_TIMESTAMP = 253_402_300_799


def file_name(publisher: str | None) -> str:
    return EVERYONE_ELSE if publisher is None else f"{file_stem(publisher)}.json"


def folder_at(history: str, timestamp: int) -> str:
    return f"{history}/ftbi-{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d}/{timestamp}"
