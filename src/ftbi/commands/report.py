"""Make a run's tables and page."""

from argparse import ArgumentParser, Namespace

from . import DONE
from .results import add_results, in_kafka, report_on


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add(
        "--out",
        metavar="DIR",
        help="where to write them (default: the folder itself, or from Kafka ./PREFIX-report)",
    )
    add(
        "--publisher",
        action="append",
        default=[],
        help="keep its days in a page that is full; may be repeated",
    )


def run(arguments: Namespace) -> int:
    from ftbi.reports.terminal import describe

    out = arguments.out or arguments.results
    if in_kafka(arguments) and not arguments.out:
        out = f"{out.rpartition('/')[2]}-report"
    print(describe(report_on(arguments, out, arguments.publisher), out))
    return DONE
