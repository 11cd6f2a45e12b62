"""Write each publisher's Prebid floors file."""

import os
from argparse import ArgumentParser, Namespace, _ActionsContainer
from typing import TYPE_CHECKING

from ftbi.schemas.errors import InputError
from ftbi.schemas.settings import Settings

from . import DONE
from .results import add_results, checked_runs, opened_runs
from .values import holdout, keep, publisher, share

if TYPE_CHECKING:
    from ftbi.prebid.allocation import TrafficAllocator
    from ftbi.prebid.history import FloorsHistory
    from ftbi.prebid.updater import FloorsUpdater

EXAMPLE = "ftbi floors results --models models.json --out floors"
MAIN_OPTIONS = ("--pin",)


def add_floors_options(parser: _ActionsContainer, required: bool) -> None:
    parser.add_argument(
        "--models",
        required=required,
        metavar="FLOORS.json",
        help="Prebid floors data, or a folder with one file a publisher",
    )
    parser.add_argument(
        "--explore",
        type=share,
        metavar="10%",
        help="the traffic left to the algorithms not selected (default: the policy's, or 10%%)",
    )
    parser.add_argument(
        "--holdout",
        type=holdout,
        metavar="10%",
        help="the least traffic for the incumbent, the first model, unless there is a pin",
    )
    parser.add_argument(
        "--keep",
        type=keep,
        metavar="30d",
        help="delete floors from the history so long after they were in force (default: never)",
    )
    parser.add_argument(
        "--pin",
        metavar="FILE",
        help='send all traffic to one algorithm, as in {"*": "a1", "news.example": "a2"}',
    )


def _allocator(
    arguments: Namespace, settings: Settings | None, history: "FloorsHistory | None" = None
) -> "TrafficAllocator":
    from ftbi.connectors.storage import absolute
    from ftbi.prebid.allocation import TrafficAllocator

    models, pin = absolute(arguments.models), arguments.pin and absolute(arguments.pin)
    holdout = arguments.holdout or 0
    return TrafficAllocator(models, pin, arguments.explore, settings, holdout, history)


def floors_updater(arguments: Namespace, source: str, settings: Settings) -> "FloorsUpdater | None":
    """For `ftbi stream --floors-out`. `source` is the address of the stream's logs."""
    from ftbi.connectors.storage import absolute, is_remote
    from ftbi.monitoring.logs import log
    from ftbi.prebid.folder import FloorsFolder
    from ftbi.prebid.updater import FloorsUpdater

    if arguments.models is None:
        return None
    out = absolute(arguments.floors_out)
    logs, floors = (p if is_remote(p) else os.path.realpath(p) for p in (source, out))
    if f"{floors}/".startswith(f"{logs}/"):
        raise InputError("--floors-out is inside --from, where its files would be taken for logs")
    folder = FloorsFolder(out, arguments.keep)
    allocator = _allocator(arguments, settings, folder.history)
    for warning in allocator.warnings():
        log.warning("%s", warning)
    folder.check_separate_from(allocator)
    return FloorsUpdater(allocator, folder)


def add_arguments(parser: ArgumentParser) -> None:
    add_results(parser, required=False)
    parser.add_argument("--out", required=True, metavar="DIR", help="for the floors files")
    add_floors_options(parser, required=True)
    parser.add_argument(
        "--publisher",
        type=publisher,
        action="append",
        default=[],
        metavar="NAME",
        help="give it an even split, if it has no results yet; may be repeated",
    )


def run(arguments: Namespace) -> int:
    from ftbi.connectors.storage import absolute, is_same_folder
    from ftbi.prebid.export import export_floors
    from ftbi.prebid.folder import FloorsFolder
    from ftbi.schemas.outputs import LIFT, SELECTION

    out, pin, settings, selections = absolute(arguments.out), arguments.pin, None, {}
    if not (arguments.results or arguments.publisher or pin or arguments.holdout or arguments.keep):
        raise InputError("name the results; or, to start a test, a --publisher NAME")
    if arguments.results:
        with (
            opened_runs(arguments.results, arguments.kafka_config, (LIFT, SELECTION)) as opened,
            checked_runs(opened) as runs,
        ):
            settings, selections = runs.settings, runs.selections()
        for results in (absolute(run.name) for run in opened):
            if any(is_same_folder(out, own) for own in (results, f"{results}/{SELECTION}")):
                raise InputError(
                    f"{out} holds the run's own files; the floors files need a folder of their own"
                )
    allocator = _allocator(arguments, settings)
    if pin and not allocator.pins.exists:
        raise InputError(f"--pin {pin}: no such file")
    folder = FloorsFolder(out, arguments.keep)
    print(export_floors(allocator, folder, selections, arguments.publisher))
    return DONE
