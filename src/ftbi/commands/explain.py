"""Say what a publisher was served at some time, and why."""

from argparse import ArgumentParser, Namespace

from ftbi.schemas.segments import state_key

from . import DONE
from .results import add_results, checked_runs, opened_runs
from .values import moment, name, segment

EXAMPLE = "ftbi explain results --publisher news.example --at 2026-01-05T14:30"
MAIN_OPTIONS = ("--segment",)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add("--publisher", type=name, required=True)
    add("--segment", type=segment, metavar="NAME", help="in a run with segments, as in 'USA|phone'")
    add(
        "--at", required=True, metavar="TIME", help="in the run's time zone unless it has an offset"
    )


def run(arguments: Namespace) -> int:
    from ftbi.reports.text.explain import explain
    from ftbi.schemas.outputs import DECISIONS, LIFT, SELECTION

    key = state_key(arguments.publisher, arguments.segment)
    kinds = LIFT, DECISIONS, SELECTION
    with (
        opened_runs(arguments.results, arguments.kafka_config, kinds, key) as opened,
        checked_runs(opened) as runs,
    ):
        print(explain(runs, key, moment("--at", arguments.at, runs.settings.timezone)))
    return DONE
