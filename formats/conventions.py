"""What only a whole file can settle: its decimal mark, and whether its days come before months."""

from collections import Counter
from collections.abc import Callable, Iterator

import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.names import printable
from .block import Block, is_text, pc, simplified, text_buffers, to_numpy
from .calendar_text import EITHER_ORDER
from .money import shows_decimal_mark
from .options import ReadOptions


class Conventions:
    """`reread` gives the file's blocks anew. Messages have no file, and so no `reread`."""

    def __init__(
        self, options: ReadOptions, reread: Callable[[], Iterator[Block]] | None = None
    ) -> None:
        self._reread = reread
        self._mark, self._order = options.decimal, options.date_order
        self._read_with_points = False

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
                    if is_text(text := simplified(block.columns[name])):
                        yield text

    def _survey_marks(self, semicolons: bool) -> str:
        votes, examples = Counter[str](), {}
        for text in self._texts(times=False):
            for mark in ".,":
                votes[mark] += shows_decimal_mark(text, mark)
                if len(unclear := text.filter(pc.match_substring_regex(text, rf"\d[{mark}]\d"))):
                    examples.setdefault(mark, unclear[0].as_py())
        remedy = "give --decimal point or --decimal comma"
        if votes[","] > votes["."] and not self._read_with_points:
            return ","
        if votes[","] and votes[","] >= votes["."]:
            raise InputError(f"some amounts have a decimal point and others a comma; {remedy}")
        example = examples.get(",") or (semicolons and examples.get("."))
        if example and not votes["."]:
            raise InputError(f"{printable(example)} could hold decimals or thousands; {remedy}")
        return "."

    def _survey_dates(self) -> str:
        day_first = month_first = 0
        example = None
        for text in self._texts(times=True):
            parts = pc.extract_regex(text, f"^{EITHER_ORDER}")
            text = text.filter(parts.is_valid())
            first, other, _ = (to_numpy(p.cast(pa.int64()), 0) for p in parts.drop_null().flatten())
            day_first += ((first > 12) & (first <= 31) & (other <= 12)).sum()
            month_first += ((other > 12) & (other <= 31) & (first <= 12)).sum()
            if not example and len(unclear := text.filter(first != other)):
                example = unclear[0].as_py()
        remedy = "give --date-order dmy or --date-order mdy"
        # One mistyped date among hundreds is a bad row, not a second convention.
        if 100 * min(day_first, month_first) > max(day_first, month_first):
            raise InputError(f"some dates have the day first and others the month; {remedy}")
        if example and not day_first and not month_first:
            raise InputError(f"{printable(example)} could be day first or month first; {remedy}")
        return "mdy" if month_first > day_first else "dmy"
