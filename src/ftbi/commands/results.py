"""The results that `report`, `explain` and `floors` read: a folder, a bucket's, or topics."""

import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftbi.reports.report import Report
    from ftbi.reports.results import Results


def add_kafka_config(add_argument: Callable[..., object]) -> None:
    add_argument(
        "--kafka-config",
        metavar="FILE",
        help="librdkafka settings, such as TLS and SASL, a key=value a line",
    )


def add_results(parser: ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "results",
        nargs=None if required else "?",
        metavar="RESULTS",
        help="an output folder, here or in a bucket, or kafka://HOST:PORT/PREFIX",
    )
    add_kafka_config(parser.add_argument)


def in_kafka(arguments: Namespace) -> bool:
    return arguments.results.startswith("kafka:")


@contextmanager
def results_folder(
    arguments: Namespace, kinds: tuple[str, ...], publisher: str = ""
) -> Iterator[Path]:
    """From Kafka or a bucket, a temporary copy of these kinds of record."""
    from ftbi.connectors.storage import absolute, is_remote
    from ftbi.schemas.errors import InputError

    address = arguments.results
    if not in_kafka(arguments) and not is_remote(address):
        yield Path(address)
        return
    with tempfile.TemporaryDirectory() as copy:
        try:
            if in_kafka(arguments):
                from ftbi.connectors.kafka.results import copy_results

                copy_results(address, arguments.kafka_config, Path(copy), kinds, publisher)
            else:
                from ftbi.connectors.results.bucket_copy import copy_from_bucket

                copy_from_bucket(absolute(address), Path(copy), kinds)
            yield Path(copy)
        except InputError as error:
            raise InputError(str(error).replace(copy, address)) from None


def is_results_folder(arguments: Namespace, folder: str) -> bool:
    from ftbi.connectors.storage import is_same_folder

    return is_same_folder(folder.rstrip("/"), arguments.results.rstrip("/"))


def load_results(arguments: Namespace) -> "Results":
    from ftbi.connectors.results.folder import Run
    from ftbi.reports.results import Results
    from ftbi.schemas.outputs import LIFT, REJECTED, SELECTION

    with results_folder(arguments, (LIFT, REJECTED, SELECTION)) as folder:
        return replace(Results.of(Run(folder)), source=arguments.results)


def write_report(
    report: "Report", arguments: Namespace, out: str, wanted: Sequence[str] = ()
) -> None:
    """Write the tables and the page to `out`, which may be in a bucket."""
    from ftbi.connectors.results.bucket_copy import editing_reports
    from ftbi.connectors.results.locking import check_free_for_reports
    from ftbi.connectors.storage import absolute, is_remote
    from ftbi.reports.files import write_files

    with editing_reports(absolute(out)) if is_remote(out) else nullcontext(Path(out)) as folder:
        if not is_results_folder(arguments, out):
            check_free_for_reports(folder)
        write_files(report, folder, wanted)
