"""What only a whole file can settle: its decimal mark, and whether its days come before months."""

from collections import Counter
from collections.abc import Callable, Iterator

import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.names import printable
from .block import Block, is_text, pc, simplified, text_buffers
from .cells.calendar_text import EITHER_ORDER, written_times
from .cells.money import readable_with, shows_decimal_mark
from .options import ReadOptions


class Conventions:
    """`reread` gives the file's blocks anew. Messages have no file, and so no `reread`."""

    def __init__(
        self, options: ReadOptions, reread: Callable[[], Iterator[Block]] | None = None
    ) -> None:
        self._reread = reread
        self._mark, self._order = options.decimal, options.date_order
        self._read_with_points = False
        self.has_units = False
        """Whether any block so far had a split_unit column."""

    def decimal_mark(self, texts: list[pa.Array], semicolons: bool) -> str:
        if self._mark or not self._reread:
            return self._mark or ""
        written = b"".join(text_buffers(text)[1] for text in texts)
        if b"," not in written:
            if b"." not in written:
                return "."
            if self._read_with_points or any(shows_decimal_mark(t[:200], ".") for t in texts):
                self._read_with_points = True
                return "."
        self._mark = self._survey_marks(semicolons)
        return self._mark

    def date_order(self) -> str | None:
        if self._reread and not self._order:
            self._order = self._survey_dates()
        return self._order

    def _texts(self, times: bool) -> Iterator[pa.Array]:
        assert self._reread
        for block in self._reread():
            if block.layout:
                for name in [block.layout.timestamp] if times else block.layout.numbers:
                    if name in block.columns and is_text(text := simplified(block.columns[name])):
                        yield text

    def _survey_marks(self, semicolons: bool) -> str:
        votes, examples = Counter[str](), {}
        for text in self._texts(times=False):
            for mark in ".,":
                votes[mark] += shows_decimal_mark(text, mark)
                marked = text.filter(pc.match_substring_regex(text, rf"\d[{mark}]\d"))
                if mark not in examples and len(unclear := readable_with(marked, mark)):
                    examples[mark] = unclear[0].as_py()
        remedy = "give --decimal point or --decimal comma"
        if votes[","] > votes["."] and not self._read_with_points:
            return ","
        if votes[","] and votes[","] >= votes["."]:
            raise InputError(f"some amounts have a decimal point and others a comma; {remedy}")
        example = examples.get(",") or (semicolons and examples.get("."))
        if example and not votes["."]:
            raise InputError(f"{printable(example, 60)} could hold decimals or thousands; {remedy}")
        return "."

    def _survey_dates(self) -> str:
        day_first = month_first = 0
        example = None
        for text in self._texts(times=True):
            text = text.filter(pc.match_substring_regex(text, f"^{EITHER_ORDER}"))
            dmy, mdy = (written_times(text, lambda o=order: o) for order in ("dmy", "mdy"))
            day_first += (dmy.valid & ~mdy.valid).sum()
            month_first += (mdy.valid & ~dmy.valid).sum()
            unclear = text.filter(dmy.valid & mdy.valid & (dmy.micros != mdy.micros))
            if not example and len(unclear):
                example = unclear[0].as_py()
        remedy = "give --date-order dmy or --date-order mdy"
        # A mistyped date among many is a bad row, not a second convention.
        fewer, more = sorted((day_first, month_first))
        if (10 if fewer == 1 else 100) * fewer > more:
            raise InputError(f"some dates have the day first and others the month; {remedy}")
        if example and not day_first and not month_first:
            raise InputError(f"{printable(example)} could be day first or month first; {remedy}")
        return "mdy" if month_first > day_first else "dmy"
