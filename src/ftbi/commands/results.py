"""The results that `report`, `explain` and `floors` read: folders, a bucket's, or topics."""

from argparse import ArgumentParser
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ftbi.connectors.results.combined import CombinedRuns
    from ftbi.connectors.results.folder import Run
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
        nargs="+" if required else "*",
        metavar="RESULTS",
        help="output folders, here or in a bucket, or kafka://HOST:PORT/PREFIX; several are "
        "combined, as one run",
    )
    add_kafka_config(parser.add_argument)


def in_kafka(address: str) -> bool:
    return address.startswith("kafka:")


@contextmanager
def opened_runs(
    addresses: Sequence[str], kafka_config: str | None, kinds: tuple[str, ...], key: str = ""
) -> Iterator[list["Run"]]:
    """From Kafka or a bucket, only these kinds of record are fetched."""
    from ftbi.connectors.results.bucket_copy import copied_run, matching_folders, opened_run

    def opened(address: str) -> AbstractContextManager["Run"]:
        if not in_kafka(address):
            return opened_run(address, kinds)
        from ftbi.connectors.kafka.results import copy_results

        copy = partial(copy_results, address, kafka_config, kinds=kinds, key=key)
        return copied_run(address, copy)

    with ExitStack() as stack:
        yield [stack.enter_context(opened(a)) for a in chain(*map(matching_folders, addresses))]


@contextmanager
def checked_runs(runs: Sequence["Run"]) -> Iterator["CombinedRuns"]:
    """For a command that has no report to put the warnings in."""
    from ftbi.connectors.results.combined import combine
    from ftbi.monitoring.logs import log

    with combine(runs) as combined:
        for warning in combined.warnings():
            log.warning("%s", warning)
        yield combined


def load_results(addresses: Sequence[str], kafka_config: str | None = None) -> "Results":
    from ftbi.connectors.results.combined import combine
    from ftbi.reports.results import Results
    from ftbi.schemas.outputs import LIFT, REJECTED, SELECTION

    kinds = LIFT, REJECTED, SELECTION
    with opened_runs(addresses, kafka_config, kinds) as runs, combine(runs) as combined:
        return Results.of(combined)
