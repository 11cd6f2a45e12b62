"""The floors history, from which every floors file that ftbi has published can be rebuilt.

`segments` is the stored format, `draft` edits the open segment, `writer` commits and prunes, and
`reader` finds a version. `legacy` is the layout of earlier releases, with a file for each version.
"""

from ...schemas.names import file_stem

SHARED_FILE = "_others.json"
"""Served to all publishers that have no file of their own. No publisher's name escapes to this."""
MAX_TIMESTAMP = 253_402_300_799


def file_name(publisher: str | None) -> str:
    return SHARED_FILE if publisher is None else f"{file_stem(publisher)}.json"
