"""Infers the decimal mark and the date order, which may take a scan of the whole file."""

from collections import Counter
from collections.abc import Callable, Iterator

import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.names import printable
from ..block import Block
from ..options import ReadOptions
from ..values.arrays import is_text, normalize_array, pc, text_buffers
from ..values.date_formats import AMBIGUOUS_DATE, parse_dates
from ..values.money import count_unambiguous, filter_parsable


class LocaleDetector:
    """`reread` yields the file's blocks from the start. Kafka messages have no file to reread."""

    def __init__(
        self, options: ReadOptions, reread: Callable[[], Iterator[Block]] | None = None
    ) -> None:
        self._reread = reread
        self._mark, self._order = options.decimal, options.date_order
        self._used_decimal_point = False
        self.has_units = False
        """Whether any block has had a split_unit column."""

    def decimal_mark(self, texts: list[pa.Array], semicolons: bool) -> str:
        if self._mark or not self._reread:
            return self._mark or ""
        raw = b"".join(text_buffers(text)[1] for text in texts)
        if b"," not in raw:
            if b"." not in raw:
                return "."
            if self._used_decimal_point or any(count_unambiguous(t[:200], ".") for t in texts):
                self._used_decimal_point = True
                return "."
        self._mark = self._infer_decimal_mark(semicolons)
        return self._mark

    def date_order(self) -> str | None:
        if self._reread and not self._order:
            self._order = self._infer_date_order()
        return self._order

    def _text_columns(self, times: bool) -> Iterator[pa.Array]:
        assert self._reread
        for block in self._reread():
            if block.layout:
                for name in [block.layout.timestamp] if times else block.layout.numbers:
                    if name in block.columns and is_text(
                        text := normalize_array(block.columns[name])
                    ):
                        yield text

    def _infer_decimal_mark(self, semicolons: bool) -> str:
        evidence, examples = Counter[str](), {}
        for text in self._text_columns(times=False):
            for mark in ".,":
                evidence[mark] += count_unambiguous(text, mark)
                marked = text.filter(pc.match_substring_regex(text, rf"\d[{mark}]\d"))
                if mark not in examples and len(ambiguous := filter_parsable(marked, mark)):
                    examples[mark] = ambiguous[0].as_py()
        hint = "give --decimal point or --decimal comma"
        if evidence[","] > evidence["."] and not self._used_decimal_point:
            return ","
        if evidence[","] and evidence[","] >= evidence["."]:
            raise InputError(f"some amounts have a decimal point and others a comma; {hint}")
        example = examples.get(",") or (semicolons and examples.get("."))
        if example and not evidence["."]:
            raise InputError(f"{printable(example, 60)} could hold decimals or thousands; {hint}")
        return "."

    def _infer_date_order(self) -> str:
        day_first = month_first = 0
        example = None
        for text in self._text_columns(times=True):
            text = text.filter(pc.match_substring_regex(text, f"^{AMBIGUOUS_DATE}"))
            dmy, mdy = (parse_dates(text, lambda o=order: o) for order in ("dmy", "mdy"))
            day_first += (dmy.valid & ~mdy.valid).sum()
            month_first += (mdy.valid & ~dmy.valid).sum()
            ambiguous = text.filter(dmy.valid & mdy.valid & (dmy.micros != mdy.micros))
            if not example and len(ambiguous):
                example = ambiguous[0].as_py()
        hint = "give --date-order dmy or --date-order mdy"
        # One mistyped date among many is a bad row, not a second date order.
        fewer, more = sorted((day_first, month_first))
        if (10 if fewer == 1 else 100) * fewer > more:
            raise InputError(f"some dates have the day first and others the month; {hint}")
        if example and not day_first and not month_first:
            raise InputError(f"{printable(example)} could be day first or month first; {hint}")
        return "mdy" if month_first > day_first else "dmy"
