"""The results that `report`, `explain` and `floors` read: a folder, a bucket's, or topics."""

import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftbi.reports.report import Report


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


def report_on(arguments: Namespace, out: str, wanted: Sequence[str] = ()) -> "Report":
    """Write the results' tables and page to `out`, which may be in a bucket too."""
    from ftbi.connectors.results.bucket_copy import copy_names, upload_reports
    from ftbi.connectors.storage import absolute, is_remote
    from ftbi.reports.page import write_reports
    from ftbi.schemas.errors import InputError
    from ftbi.schemas.outputs import LIFT, REJECTED, SELECTION

    with results_folder(arguments, (LIFT, REJECTED, SELECTION)) as folder:
        if not is_remote(out):
            return write_reports(folder, wanted, Path(out))
        with tempfile.TemporaryDirectory() as made:
            if absolute(out) != absolute(arguments.results):
                copy_names(absolute(out), Path(made))
            try:
                report = write_reports(folder, wanted, Path(made))
            except InputError as error:
                raise InputError(str(error).replace(made, out)) from None
            upload_reports(Path(made), absolute(out))
        return report
