"""The supported formats, and the signatures of common unsupported ones."""

import re

from ...schemas.errors import InputError
from ..options import ReadOptions
from .arrow_ipc import ARROW_FILE, ARROW_STREAM
from .avro.container import AVRO
from .delimited import DELIMITED
from .format import Format
from .json.file import JSON
from .orc import ORC
from .parquet import PARQUET
from .prebid import FLOORS_FILE, PREBID
from .xlsx import XLSX

_BINARY = (PARQUET, AVRO, ORC, ARROW_FILE, ARROW_STREAM, XLSX)
_TEXT = (PREBID, FLOORS_FILE, JSON, DELIMITED)
_EXPORT, _UNPACK = "export it as Parquet, Avro, CSV or JSON", "unpack it first"
_UNSUPPORTED = (
    (rb"\xd0\xcf\x11\xe0", "an .xls or an encrypted workbook", "save it as plain .xlsx"),
    (rb"PARE[\0-\xff]{0,8}\0", "encrypted Parquet", "decrypt it first"),
    (
        rb"-----BEGIN PGP|age-encryption|Salted__|\x85[\x01\x02].\x03",
        "encrypted",
        "decrypt it first",
    ),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x89LZO", "compressed with LZO", _UNPACK),
    (rb"\x1f\x9d", "compressed with Unix compress", _UNPACK),
    (rb"\xff\x06\0\0sNaPpY|\x82SNAPPY", "compressed with Snappy", _UNPACK),
    (rb"SQLite format 3", "an SQLite database", _EXPORT),
    (rb".{8}DUCK.\0", "a DuckDB database", _EXPORT),
    (rb"PGDMP|PGCOPY\n", "a PostgreSQL dump", _EXPORT),
    (rb"SEQ[\x04-\x06]", "a Hadoop SequenceFile", _EXPORT),
    (rb"RCF\x01", "a Hive RCFile", _EXPORT),
    (rb"FEA1\0", "Feather version 1", _EXPORT),
    (rb"\x89HDF", "HDF5", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", _EXPORT),
    (rb"\x80[\x02-\x05][\x95c}\](]", "a Python pickle", _EXPORT),
    (rb"RD[XA]\d\n|X\n\0\0\0", "R data", _EXPORT),
    (rb"%PDF-", "a PDF", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture", "leave it out"),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)", "an HTML page", _EXPORT),
    (rb"(\xef\xbb\xbf)?\s*<(\?xml|\w+>\s*<)", "XML", _EXPORT),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file that it stands for"),
)


def detect_format(head: bytes, options: ReadOptions) -> Format:
    for file_format in _BINARY:
        if file_format.recognises(head, options):
            return file_format
    for magic, name, hint in _UNSUPPORTED:
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"this is {name}, which ftbi does not read; {hint}")
    for file_format in _TEXT:
        if file_format.recognises(head, options):
            return file_format
    raise InputError(f"this is binary, in no format that ftbi reads; {_EXPORT}")
