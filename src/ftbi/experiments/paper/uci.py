"""Finds and reads the paper's two UCI time series, by their headers and not their file names."""

import codecs
import csv
import gzip
import io
import itertools
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...schemas.errors import InputError

_TEXT = (".csv", ".tsv", ".txt")
_MISSING = {"", "?", "na", "n/a", "#n/a", "nan", "null"}
_LINES_ABOVE_HEADER = 20


class Source(NamedTuple):
    """`columns` is the measurement, then the fields that `parse_time` turns into a sort key."""

    title: str
    credit: str
    address: str
    threshold: float
    rows: int
    columns: tuple[str, ...]
    parse_time: Callable[..., tuple]


class Series(NamedTuple):
    """The non-missing measurements in time order, and the file's row count."""

    source: Source
    file: str
    values: np.ndarray
    rows: int


@cache
def _parse_date(text: str) -> date:
    """Day first, as UCI has it, or year first."""
    first, month, last = re.split("[-/.]", text)
    year, day = (first, last) if len(first) == 4 else (last, first)
    return date(int(year) + 2000 * (len(year) == 2), int(month), int(day))


@cache
def _parse_clock(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in text.split(":"))


SOURCES = {
    "beijing": Source(
        "Beijing PM2.5",
        "Song Xi Chen; Liang et al. 2015",
        "https://archive.ics.uci.edu/ml/datasets/Beijing+PM2.5+Data",
        75,
        43_824,
        ("pm2.5", "year", "month", "day", "hour"),
        lambda *fields: tuple(float(field.replace(",", ".")) for field in fields),
    ),
    "household": Source(
        "Household power",
        "Georges Hebrail, EDF R&D",
        "https://archive.ics.uci.edu/ml/datasets/Individual+household+electric+power+consumption",
        0.5,
        2_075_259,
        ("global_active_power", "date", "time"),
        lambda day, clock: (_parse_date(day), _parse_clock(clock)),
    ),
}


def _members(path: Path) -> Iterator[tuple[str, Any]]:
    """Opens the file at `path`, or each text file inside it."""
    suffix = path.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            for name in sorted(archive.namelist()):
                if name.lower().endswith(_TEXT):
                    with archive.open(name) as member:
                        yield f"{path.name}/{name}", member
    elif suffix in (*_TEXT, ".gz"):
        with gzip.open(path) if suffix == ".gz" else path.open("rb") as file:
            yield path.name, file


def _lines(file: Any) -> Iterator[str]:
    is_utf16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    file.seek(0)
    # The relevant fields are ASCII, so any other code page can be read as UTF-8.
    with io.TextIOWrapper(file, "utf-16" if is_utf16 else "utf-8-sig", "replace") as text:
        yield from text


def _parse_measurement(text: str) -> float:
    """NaN if missing. Neither series reaches a thousand, so a comma is a decimal comma."""
    if text.lower() in _MISSING:
        return math.nan
    value = float(text.replace(",", "."))
    if not 0 <= value < math.inf:
        raise ValueError(text)
    return value


def _read_rows(
    name: str, source: Source, rows: Iterator[tuple[int, list[str]]], indexes: list[int]
) -> Series:
    values, previous = [], ()
    for line, row in rows:
        if not "".join(row).strip():
            continue
        try:
            measured, *when = (row[index].strip() for index in indexes)
            value, time = _parse_measurement(measured), source.parse_time(*when)
        except (ValueError, IndexError):
            fields = [row[index] for index in indexes if index < len(row)]
            raise InputError(
                f"{name}, line {line}: cannot read {fields} as {', '.join(source.columns)}; "
                "use the file as UCI gives it"
            ) from None
        # A file in any other order would leak the future to the learners.
        if time <= previous:
            raise InputError(
                f"{name}, line {line}: this row is not later than the one before; "
                "use the file as UCI gives it, in time order and with the day before the month"
            )
        values.append(value)
        previous = time
    measurements = np.array(values)
    present = measurements[~np.isnan(measurements)]
    if len(present) == 0:
        raise InputError(f"{name} has the header of {source.title} but no measurements")
    return Series(source, name, present, len(values))


def _read(name: str, lines: Iterator[str]) -> tuple[str, Series] | None:
    """None for a file that is neither series."""
    for number, line in enumerate(itertools.islice(lines, _LINES_ABOVE_HEADER), 1):
        for delimiter, (key, source) in itertools.product(",;\t|", SOURCES.items()):
            header = [field.strip(' "\n').lower() for field in line.split(delimiter)]
            if set(source.columns) <= set(header):
                rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
                indexes = [header.index(column) for column in source.columns]
                return key, _read_rows(name, source, enumerate(rows, number + 1), indexes)
    return None


def read_series(folder: Path) -> dict[str, Series]:
    """Reads each series in `folder` or its direct subfolders. Of two copies, uses the longer."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; --data names the folder with UCI's files")
    found: dict[str, Series] = {}
    for path in sorted(filter(Path.is_file, [*folder.glob("[!.]*"), *folder.glob("[!.]*/[!.]*")])):
        try:
            copies = [_read(name, _lines(file)) for name, file in _members(path)]
        except (
            OSError,
            EOFError,
            RuntimeError,
            csv.Error,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise InputError(f"cannot read {path}: {error}") from error
        for key, series in filter(None, copies):
            if key not in found or series.rows > found[key].rows:
                found[key] = series
    if not found:
        wanted = " or ".join(
            f"{source.title} (columns {', '.join(source.columns)}; from {source.address})"
            for source in SOURCES.values()
        )
        raise InputError(f"no .csv, .txt, .gz or .zip file in {folder} holds {wanted}")
    return {key: found[key] for key in SOURCES if key in found}
