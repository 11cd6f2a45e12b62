"""Excel workbooks. Every sheet that has the header is read."""

import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

from python_calamine import CalamineError, CalamineWorkbook

from ...schemas.errors import InputError
from ...schemas.records import Rejection
from ..block import Block
from ..layout import count_roles, find_layout
from ..options import ReadOptions
from ..python_records import rows_to_block
from .archives import is_zip
from .format import Format, LogFile
from .headers import ABOVE_HEADER, MAX_TITLE_ROWS, find_header, looks_like_data, read_title

_MAX_EXPANDED_BYTES = 2 << 30
_MAX_CELLS = 100_000_000
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?r=["']([A-Z]{1,3})(\d{1,9})""")


def _check_size(stream: BinaryIO) -> None:
    """calamine loads a sheet as a dense grid, so one distant cell could exhaust memory."""
    with zipfile.ZipFile(stream) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this is an .ods, .xlsb or other document; save it as .xlsx or CSV")
        if sum(member.file_size for member in archive.infolist()) > _MAX_EXPANDED_BYTES:
            raise InputError(f"the workbook expands past {_MAX_EXPANDED_BYTES >> 30} GiB")
        for name in archive.namelist():
            rows = columns = 0
            with archive.open(name) as member:
                while data := member.read(1 << 22):
                    if name.startswith("xl/worksheets/") and (cells := _CELL.findall(data)):
                        letters = max({cell[0] for cell in cells}, key=lambda c: (len(c), c))
                        width = sum((b - 64) * 26**i for i, b in enumerate(reversed(letters)))
                        rows, columns = max(rows, int(cells[-1][1])), max(columns, width)
            if rows * columns > _MAX_CELLS:
                raise InputError(f"a sheet spans more than {_MAX_CELLS:,} cells")
    stream.seek(0)


def _names(row: list[Any]) -> list[str]:
    return [str(cell).strip() for cell in row]


def _read_sheet(rows: list[tuple[int, list]], source: str, options: ReadOptions) -> Iterator[Block]:
    candidates = ((at, _names(row)) for at, (_, row) in enumerate(islice(rows, MAX_TITLE_ROWS)))
    if options.header:
        names = [*options.header, *[""] * (len(rows[0][1]) - len(options.header))]
        if len(names) > len(rows[0][1]):
            raise InputError(f"--header has {len(names)} names, and the sheet fewer columns")
        at, layout = -1, find_layout(tuple(names), options)
    else:
        at, names, layout = find_header(candidates, options)
    above = [
        Rejection(source=source, position=number, reason=ABOVE_HEADER, row=_names(row))
        for number, row in rows[: max(at, 0)]
        if looks_like_data(row, layout)
    ]
    title = (" ".join(_names(row)) for _, row in rows[: max(at, 0)])
    layout, warnings = read_title(title, layout, options)
    yield Block(source, rejected=above, warnings=warnings)
    body, repeated_at = [], list[int]()
    for number, row in rows[at + 1 :]:
        if layout.columns[-1] in row and count_roles(_names(row), options) >= 3:
            yield rows_to_block(source, layout, body)._replace(repeated_headers=repeated_at)
            names, body, repeated_at = _names(row), [], [*repeated_at, number]
            layout = find_layout(tuple(names), options)
        else:
            body.append((number, dict(zip(names, row, strict=True)), row))
    yield rows_to_block(source, layout, body)._replace(repeated_headers=repeated_at)


def _read(file: LogFile) -> Iterator[Block]:
    stream, source, options, _ = file
    try:
        _check_size(stream)
        workbook, skipped, found = CalamineWorkbook.from_filelike(stream), {}, False
        for name in workbook.sheet_names:
            grid = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            if rows := [(number, row) for number, row in enumerate(grid, 1) if any(_names(row))]:
                try:
                    blocks = list(_read_sheet(rows, f"{source}[{name}]", options))
                except InputError as error:
                    skipped[name] = error
                    continue
                found = True
                yield from blocks
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"the workbook is cut off or corrupt ({error})") from None
    for name, error in skipped.items():
        if not found:
            raise error
        yield Block(source, warnings=[f"{source}: sheet {name} was left out: {error}"])


XLSX = Format("xlsx", lambda head, _: is_zip(head), _read, needs_seek=True)
