"""Fuzzes one of ftbi's own parsers. Needs the `fuzz` extra.

    python scripts/fuzz.py csv|json|avro|values|archives|prebid [--minutes 10] [--folder DIR]

An input fails if it raises anything but InputError, loses or duplicates a row, causes a very long
message, reads outside an array, or exceeds the limits on memory and time. It is saved in the
folder, and an exception is reported on a line that begins with FOUND.
"""

import argparse
import gzip
import inspect
import io
import json
import os
import sys
import tarfile
import traceback
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import atheris
import fastavro

sys.path.append(str(Path(__file__).parents[1]))  # For the helpers in tests/support.

_LINES = (
    "publisher,timestamp,auction_id,revenue_a1,revenue_a2,ad_unit,cur",
    'news,2026-01-05T09:00:00Z,a,1.5,"2",top,USD',
    '"a ""b""\nc",05/01/2026 9:00 PM,\\N,$1,"(2,000.5)","\\"x\\"",NULL',
    "news,1767603600,12.0,1e-3,0,a\\,b,",
)
_ROW = {"publisher": "p", "timestamp": 1767603600, "auction_id": "a", "revenue_a1": 1.5}
_ROWS = [_ROW | {"revenue_a2": n, "more": {"tags": [n, {"x": None}]}} for n in range(3)]
_BID = {"publisher": "p", "timestamp": "2026-01-05", "bid_1": 2, "reserve_a": 1, "reserve_b": 2}
_VALUES = (
    *("2026-01-05T09:00:00.5+01:00[Europe/Paris]", "Mon Jan 05 09:00:00 UTC 2026", "1.7676036E9"),
    *("2026-01-05-09:00:00", "5 Jan 2026 9:00 pm EST", "2026-01-05 09:00 America/New_York"),
    *("20260105090000", "1767603600.25", "($1,234.50)", "1 234,5 €", "-1.5e-3", "\\N", "12.0"),
    "550E8400-E29B-41D4-A716-446655440000",
)


def _avro_seed() -> bytes:
    """A schema, a zero byte and a record. The fuzz target wraps them in a container."""
    types = {
        "publisher": {"type": "enum", "name": "P", "symbols": ["p"]},
        "timestamp": ["null", "string", {"type": "long", "logicalType": "timestamp-millis"}],
        "auction_id": {"type": "fixed", "name": "F", "size": 16, "logicalType": "uuid"},
        "revenue_a1": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        "revenue_a2": ["double", {"type": "bytes", "logicalType": "big-decimal"}],
        "more": {"type": "map", "values": {"type": "array", "items": ["null", "Log"]}},
    }
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    values = "p", 1767603600000, bytes(16), b"\x01", b"\x02\x05\x02", {"a": [None]}
    schema, record = {"type": "record", "name": "Log", "fields": fields}, io.BytesIO()
    bare = json.loads(json.dumps(schema).replace("logicalType", "unused"))
    fastavro.schemaless_writer(record, bare, dict(zip(types, values, strict=True)))
    return json.dumps(schema).encode() + b"\0" + record.getvalue()


def _avro_file(data: bytes) -> bytes:
    if data.startswith(b"Obj"):
        return data
    (schema, _, record), file = data.partition(b"\0"), io.BytesIO(b"Obj\x01")
    file.seek(4)
    fastavro.schemaless_writer(file, {"type": "map", "values": "bytes"}, {"avro.schema": schema})
    file.write(bytes(16) + b"\x02")
    fastavro.schemaless_writer(file, "bytes", record)
    return file.getvalue() + bytes(16)


def _archive_seeds() -> list[bytes]:
    log, zipped, tarred = "\n".join(_LINES[:2]).encode(), io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("currency=USD/log.csv", log)
        archive.writestr("manifest.json", '{"entries": []}', zipfile.ZIP_DEFLATED)
        archive.writestr("log.gz", gzip.compress(log))
    with tarfile.open(fileobj=tarred, mode="w") as archive:
        member = tarfile.TarInfo("é/inner.zip")
        member.size = zipped.tell()
        archive.addfile(member, io.BytesIO(zipped.getvalue()))
    return [zipped.getvalue(), tarred.getvalue()[:3584], gzip.compress(tarred.getvalue())]


def _prebid_seeds() -> list[bytes]:
    from tests.support.inputs import collectors, prebid_logs

    (auction,) = collectors.market(1, auction_id="x")
    seeds = [collectors.shipped(form, auction) for form in collectors.FORMS]
    seeds += [prebid_logs.line(prebid_logs.server_event(auction, skipped=True, skiprate=5))]
    return seeds + [line[:600] for line in collectors.ODD_LINES.values()]


def _seeds(parser: str) -> list[bytes]:
    if parser == "prebid":
        return _prebid_seeds()
    lines = [json.dumps(row) for row in _ROWS]
    texts = {
        "csv": ["\n".join(_LINES), "\r\n".join(_LINES * 2).replace(",", ";"), "p|20260105|a|1|2"],
        "json": [
            *("\n".join(lines), "".join(lines), json.dumps(_ROWS, indent=1)),
            json.dumps({"currency": "USD", "data": _ROWS}),
            json.dumps({"columns": [*_BID], "data": [[*_BID.values()]]}),
            f"{json.dumps(_BID)}\n{json.dumps(_BID | {'bid_2': None})}\n",
        ],
        "values": _VALUES,
    }
    if parser in texts:
        return [text.encode() for text in texts[parser]]
    return [_avro_seed(), _avro_file(_avro_seed())] if parser == "avro" else _archive_seeds()


def _instrument() -> None:
    """Instruments each function separately, since numba cannot compile an instrumented kernel."""
    modules = [m for name, m in sys.modules.items() if name.startswith("ftbi.formats")]
    for module in (*modules, tarfile, zipfile):
        own = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
        for value in [*own, *(m for v in own if isinstance(v, type) for m in vars(v).values())]:
            if not hasattr(value, "py_func") and inspect.isfunction(value := inspect.unwrap(value)):
                atheris.instrument_func(value)


def _target(parser: str, folder: Path) -> Callable[[bytes], None]:
    from ftbi.formats.log_files import read_file
    from ftbi.formats.options import ReadOptions
    from ftbi.formats.tables import record_blocks
    from ftbi.formats.validation.checks import CheckedBlock, check_block
    from ftbi.formats.validation.locale_detector import LocaleDetector
    from ftbi.schemas.errors import InputError
    from ftbi.schemas.records import to_json

    def account_for_rows(blocks: Iterable[CheckedBlock]) -> dict[int, object]:
        locations, used, read = [], {}, 0
        for checked in blocks:
            read += checked.stats.rows_read
            locations += [(row["source"], row["position"]) for row in checked.rejected]
            assert all(len(row["reason"]) < 500 and to_json(row) for row in checked.rejected)
            if rows := checked.auctions:
                for row in checked.usable.nonzero()[0]:
                    locations.append((rows.source, position := int(rows.positions[row])))
                    used[position] = rows.timestamps[row], rows.values[row].tolist()
                list(rows.chunks())
        assert read == len(locations) == len({*locations})
        return used

    def fuzz_file(data: bytes) -> None:
        data = _avro_file(data) if parser == "avro" else data
        header = tuple(_LINES[0].split(",")[:5]) if len(data) % 3 == 0 else ()
        try:
            account_for_rows(
                read_file("log", lambda _: io.BytesIO(data), ReadOptions(header=header))
            )
        except InputError as error:
            assert str(error).startswith("log")

    def fuzz_value(data: bytes) -> None:
        """A value must parse the same alone as next to a bad one, which takes another code path."""
        options = ReadOptions(timezone="America/New_York", algorithms=("a1", "a2"))
        text = data.decode(errors="replace")
        for names in (["timestamp"], ["revenue_a1", "auction_id"]):
            good, bad = (_ROWS[0] | dict.fromkeys(names, value) for value in (text, "?"))
            alone, beside = (
                account_for_rows(
                    check_block(block, options, LocaleDetector(options)) for block in blocks
                ).get(1)
                for blocks in (
                    record_blocks("", rows, 1, options) for rows in ([good], [good, bad])
                )
            )
            assert alone == beside, (alone, beside)

    def fuzz_events(data: bytes) -> None:
        """Whatever stands before, among or after a log's events, they are all read."""
        at = 7 * (len(data) % 3)
        log = b"".join([*events[:at], data, b"\n", *events[at:]])
        blocks = [*read_file("log", lambda _: io.BytesIO(log), prebid)]
        account_for_rows(blocks)
        ids = (c.block.columns["auction_id"].filter(c.usable) for c in blocks if c.auctions)
        used = {name for some in ids for name in some.to_pylist()}
        assert used >= {auction["auction_id"] for auction in auctions}

    if parser == "prebid":
        from ftbi.connectors.published_floors import PublishedFloors
        from tests.support.inputs import collectors, prebid_logs

        events = collectors.lines_of(auctions := collectors.market(14))
        published = prebid_logs.publish(folder / "published", collectors.EVEN)
        prebid = ReadOptions(
            algorithms=prebid_logs.ALGORITHMS,
            published=PublishedFloors.of(str(published)),
            prebid=True,
            skipped_as="none",
            currency="USD",
            rates=(("EUR", 1.1),),
            cap=50,
        )
    return {"values": fuzz_value, "prebid": fuzz_events}.get(parser, fuzz_file)


def _save_failures(target: Callable[[bytes], None], prefix: str) -> Callable[[bytes], None]:
    """Continues after an exception, and saves the first input for each line that raises."""
    locations = set()

    def tolerant(data: bytes) -> None:
        try:
            target(data)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if (location := f"{Path(last.filename).stem}-{last.lineno}") not in locations:
                locations.add(location)
                Path(prefix + location).write_bytes(data)
                print(
                    f"FOUND {prefix}{location}", traceback.format_exc(), sep="\n", file=sys.stderr
                )

    return tolerant


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parser", choices=("csv", "json", "avro", "values", "archives", "prebid"))
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--folder", type=Path, default=Path(".cache/fuzz"))
    arguments = parser.parse_args()
    corpus = arguments.folder / arguments.parser
    corpus.mkdir(parents=True, exist_ok=True)
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(arguments.folder / "kernels"))
    target = _target(arguments.parser, arguments.folder)
    for number, seed in enumerate(_seeds(arguments.parser)):
        (corpus / f"seed-{number}").write_bytes(seed)
        target(seed)  # Kernels compile before the clock starts.
    _instrument()
    target = _save_failures(target, f"{corpus}-")
    flags = {
        "max_total_time": round(60 * arguments.minutes),
        "max_len": 120 if arguments.parser == "values" else 4096,
        "timeout": 30,
        "rss_limit_mb": 2048,
        "artifact_prefix": f"{corpus}-",
    }
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{k}={v}" for k, v in flags.items())], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
