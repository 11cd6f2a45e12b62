"""`ftbi replay`."""

import json
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from tqdm import tqdm

from ..formats.block import Notes
from ..formats.files import Piece, peek_layout, pieces_of
from ..formats.options import ReadOptions
from ..reports.folder import MANIFEST, REPORTS
from ..reports.page import write_reports
from ..reports.report import Report
from ..schemas.errors import InputError
from ..schemas.records import OVERFLOW
from ..schemas.settings import Settings
from ..transforms import progress
from ..transforms.reading import ASIDE, ReadFn, find_logs, is_remote, open_file, remote_files
from ..transforms.selecting import Clock, SelectFn
from ..transforms.writing import RECEIPT, WriteFn, add_up, create, write_receipt
from .discovery import settled
from .output import publish, staged
from .runners import is_in_process, new_pipeline, plain_failures


@contextmanager
def _progress_bar() -> Iterator[None]:
    with tqdm(
        desc="reading", unit=" rows", unit_scale=True, leave=False, disable=not sys.stderr.isatty()
    ) as bar:

        def advance(stage: str, rows: int) -> None:
            if stage == "learned" and bar.total is None:
                bar.set_description_str("learning", refresh=False)
                bar.reset(total=bar.n)
            bar.update(rows)

        progress.listeners.append(advance)
        try:
            yield
        finally:
            progress.listeners.remove(advance)


def _run(
    pieces: list[tuple[str, Piece]],
    folder: str,
    settings: Settings,
    reading: ReadOptions,
    options: PipelineOptions,
) -> Notes:
    pipeline = new_pipeline(options)
    chunks, aside = (
        pipeline
        | "Pieces" >> beam.Create(pieces, reshuffle=True)
        | "Read" >> beam.ParDo(ReadFn(reading)).with_outputs(ASIDE, main="chunks")
    )
    chunks.element_type = beam.typehints.KV[str, bytes]
    selected = chunks | "Select" >> beam.ParDo(SelectFn(settings, Clock.END_OF_INPUT))
    _ = (
        (
            selected | "Write" >> beam.ParDo(WriteFn(folder)),
            aside | "Write rejected" >> beam.ParDo(WriteFn(folder)),
        )
        | "Notes" >> beam.Flatten()
        | "Add up" >> beam.CombineGlobally(add_up)
        | "Receipt" >> beam.Map(write_receipt, folder)
    )
    with plain_failures(options), _progress_bar():
        pipeline.run().wait_until_finish()
    try:
        with open_file(f"{folder}/{RECEIPT}") as stream:
            return Notes({(kind, detail): value for kind, detail, value in json.load(stream)})
    except FileNotFoundError:
        if is_in_process(options):
            raise
        raise InputError("the job left no results here; its workers must share --out") from None


def _warnings(notes: Notes, logs: list[str], settings: Settings) -> Iterator[str]:
    for (kind, detail), value in sorted(notes.items()):
        if kind == "warning":
            yield detail
        elif kind == "no ids" and len(logs) > 1:
            yield "A log has no auction_id column, so a row that is in two files counts twice"
        elif kind == "clock change" and value:
            yield (
                f"{value:,} times with no offset fall in an hour that {settings.timezone} repeats "
                "or skips. They were given the offset from before the clocks changed"
            )
        elif kind == "rounding" and abs(value) > 0.001 * notes["size", detail]:
            yield (
                f"Rounding to millionths changed the total of {detail} by "
                f"{value / notes['size', detail]:+.1%}. Log it in a smaller unit, such as CPM"
            )


def _facts(notes: Notes, logs: list[str], settings: Settings) -> dict[str, Any]:
    """What the manifest says of a run whose results may stand."""
    currencies = sorted(name for (kind, name), rows in notes.items() if kind == "currency" and rows)
    if len(currencies) > 1:
        raise InputError(
            f"the amounts are in {' and '.join(currencies[:5])}; convert them to one currency"
        )
    if notes["rejected", OVERFLOW]:
        raise InputError(
            f"{OVERFLOW}, past 2.3 million million units; log revenue in a larger unit"
        )
    return {
        "settings": settings.to_json(),
        "inputs": logs,
        "rows_read": notes["read", ""],
        "warnings": list(_warnings(notes, logs, settings)),
    }


def replay(
    inputs: Sequence[str],
    out: str,
    chosen: dict[str, Any],
    reading: ReadOptions,
    options: PipelineOptions,
) -> Report:
    logs = find_logs(inputs, leave_out=out)
    layout = next(filter(None, (peek_layout(path, open_file, reading) for path in logs)), None)
    settings, reading = settled(layout, reading, chosen)
    pieces = [(path, piece) for path in logs for piece in pieces_of(path, open_file)]
    if is_remote(out):
        return _replay_to_bucket(pieces, logs, out.rstrip("/"), settings, reading, options)
    with staged(Path(out)) as staging:
        notes = _run(pieces, str(staging.absolute()), settings, reading, options)
        files = [name for kind, name in notes if kind == "file"]
        publish(staging, Path(out), files, **_facts(notes, logs, settings))
        return write_reports(Path(out))


def _replay_to_bucket(
    pieces: list,
    logs: list[str],
    out: str,
    settings: Settings,
    reading: ReadOptions,
    options: PipelineOptions,
) -> Report:
    """A bucket has no lock and no rename, so the folder must be new and its manifest goes last."""
    if remote_files(f"{out}/**"):
        raise InputError(f"{out} is not empty; in a bucket, each replay needs a new folder")
    notes = _run(pieces, out, settings, reading, options)
    files = [name for kind, name in notes if kind == "file"]
    with tempfile.TemporaryDirectory() as temporary, staged(copy := Path(temporary)) as staging:
        for name in files:
            (staging / name).parent.mkdir(exist_ok=True)
            with open_file(f"{out}/{name}") as remote, (staging / name).open("wb") as local:
                shutil.copyfileobj(remote, local)
        publish(staging, copy, files, **_facts(notes, logs, settings))
        report = write_reports(copy)
        for name in (*REPORTS, MANIFEST):
            with create(out, name) as remote:
                remote.write((copy / name).read_bytes())
    return report
