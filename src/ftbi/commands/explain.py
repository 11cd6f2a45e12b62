"""Say what a publisher was served at some time, and why."""

from argparse import ArgumentParser, Namespace

from ftbi.schemas.names import normalize_name

from . import DONE
from .results import add_results, results_folder
from .values import moment


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add("--publisher", required=True)
    add(
        "--at", required=True, metavar="TIME", help="in the run's time zone unless it has an offset"
    )


def run(arguments: Namespace) -> int:
    from ftbi.connectors.results.folder import Run
    from ftbi.reports.text.explain import explain
    from ftbi.schemas.outputs import DECISIONS, LIFT, SELECTION

    publisher = normalize_name(arguments.publisher)
    with results_folder(arguments, (LIFT, DECISIONS, SELECTION), publisher) as folder:
        run = Run(folder)
        print(explain(run, publisher, moment("--at", arguments.at, run.settings.timezone)))
    return DONE
