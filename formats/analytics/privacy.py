"""What another format's reader cannot use may be one of Prebid's events, or a scrap of one."""

import re
from collections.abc import Iterable, Iterator

from ...schemas.records import Rejection
from ..block import Block
from ..layout import MissingColumns, as_reason
from ..options import ReadOptions
from .lines import has_prebids_words

_NO_LOG = "this is neither a log of Prebid's nor one with our columns"
_INSIDE_JSON = re.compile(rb'(?!(?:\xef\xbb\xbf)?\s*[\[{])[^\0-\x08\r\n]*?\w":["\[{]')


def may_be_personal(head: bytes, options: ReadOptions) -> bool:
    """A rotation can cut a line in two, and leave a file that begins in the middle of an event."""
    return options.prebid or (not options.header and bool(_INSIDE_JSON.match(head)))


def _shows_an_event(row: Rejection) -> bool:
    return isinstance(row["row"], str) and has_prebids_words(row["row"].encode(errors="replace"))


def withholding_events(blocks: Iterable[Block]) -> Iterator[Block]:
    """For any other log, into which an event may have strayed."""
    for block in blocks:
        rejected = [Rejection(r, row=None) if _shows_an_event(r) else r for r in block.rejected]
        yield block._replace(rejected=rejected)


def withholding(blocks: Iterable[Block]) -> Iterator[Block]:
    """The blocks with no line in them, and no message that lists what was taken for a header."""
    try:
        for block in blocks:
            yield block._replace(
                original=None,
                rejected=[Rejection(row, row=None) for row in block.rejected],
                missing_columns=[_NO_LOG] * bool(block.missing_columns),
            )
    except MissingColumns as error:
        if error.recognised < 3:
            error.args = (f"{_NO_LOG} ({as_reason(error)})",)
        raise
