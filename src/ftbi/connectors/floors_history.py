"""The layout of the floors history, which holds every floors file that ftbi has published.

`ftbi-DAY/TIMESTAMP/PUBLISHER.json` finds an auction's file with no search, and lets old days be
deleted whole. `ftbi-latest/PUBLISHER.json` is a copy of each publisher's newest.
"""

import re
from datetime import UTC, datetime

from ..schemas.names import file_stem

SHARED_FILE = "_others.json"
"""Served to all publishers that have no file of their own. No publisher's name escapes to this."""
LATEST = "ftbi-latest"
HISTORY_SUBFOLDER = re.compile(r"ftbi-(latest|\d{4}-\d\d-\d\d)/")
MAX_TIMESTAMP = 253_402_300_799


def file_name(publisher: str | None) -> str:
    return SHARED_FILE if publisher is None else f"{file_stem(publisher)}.json"


def folder_at(history: str, timestamp: int) -> str:
    return f"{history}/ftbi-{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%d}/{timestamp}"
