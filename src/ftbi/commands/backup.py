"""Copy a stream's folder and its floors history, while it runs."""

import os
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ftbi.schemas.errors import InputError

from . import DONE
from .results import in_kafka
from .values import folder

EXAMPLE = "ftbi backup live --out backup"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("results", type=folder, metavar="RESULTS", help="a stream's folder, here or in a bucket")
    add(
        "--out",
        type=folder,
        required=True,
        metavar="DIR",
        help="a new folder on this machine, which gets results/ and published/",
    )
    add(
        "--published",
        type=folder,
        metavar="DIR",
        help="the floors history (default: RESULTS/published, if there is one)",
    )


def _check_out(out: str, sources: list[str]) -> None:
    if "://" in out:
        raise InputError(f"--out {out}: a backup goes to a folder on this machine; upload that")
    if os.path.lexists(out) and not (os.path.isdir(out) and not os.listdir(out)):
        raise InputError(f"--out {out} exists; each backup needs a new folder")
    for source in sources:
        if Path(out).resolve().is_relative_to(Path(source).resolve()):
            raise InputError(f"--out {out} is inside {source}, which it is a copy of")


def run(arguments: Namespace) -> int:
    from ftbi.connectors import storage
    from ftbi.connectors.results.sinks.backup import back_up_published, back_up_results

    if in_kafka(arguments.results):
        raise InputError("only a folder can be backed up; topics are kept safe by replication")
    results, out = storage.absolute(arguments.results), storage.absolute(arguments.out)
    published = storage.absolute(arguments.published or f"{results}/published")
    has_published = bool(storage.list_dir(published))
    if arguments.published and not (has_published or os.path.isdir(published)):
        raise InputError(f"--published {published}: no such folder")
    _check_out(out, [results, published])
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    # It gets its name only when it is whole.
    with tempfile.TemporaryDirectory(prefix=".ftbi-", dir=Path(out).parent) as temporary:
        copy = Path(temporary, "backup")
        bookmark = back_up_results(results, copy / "results")
        if has_published:  # Afterwards, so that it has the floors of every auction in the results.
            back_up_published(published, copy / "published")
        os.sync()
        copy.replace(out)
    print(f"Copied {results} to {out}/results.")
    if has_published:
        print(f"Copied {published} to {out}/published.")
    if "position" not in bookmark:
        print("It has no checkpoint: the stream is new, or its state is in a runner's savepoints.")
    return DONE
