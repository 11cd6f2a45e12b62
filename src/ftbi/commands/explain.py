"""Say what a publisher was served at some time, and why."""

from argparse import ArgumentParser, Namespace

from . import DONE
from .results import add_results, checked_runs, opened_runs
from .values import moment, name


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add("--publisher", type=name, required=True)
    add(
        "--at", required=True, metavar="TIME", help="in the run's time zone unless it has an offset"
    )


def run(arguments: Namespace) -> int:
    from ftbi.reports.text.explain import explain
    from ftbi.schemas.outputs import DECISIONS, LIFT, SELECTION

    publisher = arguments.publisher
    kinds = LIFT, DECISIONS, SELECTION
    with (
        opened_runs(arguments.results, arguments.kafka_config, kinds, publisher) as opened,
        checked_runs(opened) as runs,
    ):
        print(explain(runs, publisher, moment("--at", arguments.at, runs.settings.timezone)))
    return DONE
