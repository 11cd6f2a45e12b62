"""Redacts rejected rows that may be Prebid events, or fragments of them."""

import re
from collections.abc import Iterable, Iterator

from ...schemas.records import Rejection
from ..block import Block
from ..candidates import MissingColumns
from ..layout import as_reason
from ..options import ReadOptions
from .lines import has_prebid_keys

_NOT_A_LOG = "this is neither a log of Prebid's nor one with our columns"
_INSIDE_JSON = re.compile(rb'(?!(?:\xef\xbb\xbf)?\s*[\[{])[^\0-\x08\r\n]*?\w":["\[{]')


def may_be_personal(head: bytes, options: ReadOptions) -> bool:
    """Log rotation can split a line, leaving a file that starts in the middle of an event."""
    return options.prebid or (not options.header and bool(_INSIDE_JSON.match(head)))


def _contains_event(row: Rejection) -> bool:
    return isinstance(row["row"], str) and has_prebid_keys(row["row"].encode(errors="replace"))


def redact_events(blocks: Iterable[Block]) -> Iterator[Block]:
    """Redacts only recognisable events, which may have ended up in another kind of log."""
    for block in blocks:
        rejected = [Rejection(r, row=None) if _contains_event(r) else r for r in block.rejected]
        yield block._replace(rejected=rejected)


def redact_all(blocks: Iterable[Block]) -> Iterator[Block]:
    """Removes all raw lines from the blocks, and any supposed header from error messages."""
    try:
        for block in blocks:
            yield block._replace(
                original=None,
                rejected=[Rejection(row, row=None) for row in block.rejected],
                missing_columns=[_NOT_A_LOG] * bool(block.missing_columns),
            )
    except MissingColumns as error:
        if error.roles_found < 3:
            error.args = (f"{_NOT_A_LOG} ({as_reason(error)})",)
        raise
