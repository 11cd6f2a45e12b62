"""Write each publisher's Prebid floors file."""

from argparse import ArgumentParser, Namespace, _ActionsContainer

from ftbi.schemas.errors import InputError

from . import DONE
from .results import add_results, results_folder
from .values import publisher, share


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
        help="the traffic left to the algorithms not selected (default: 10%%, or as forecast)",
    )
    parser.add_argument(
        "--pin",
        metavar="FILE",
        help='the brake: all traffic to one algorithm, as in {"*": "a1", "news.example": "a2"}',
    )


def add_arguments(parser: ArgumentParser) -> None:
    add_results(parser, required=False)
    parser.add_argument("--out", required=True, metavar="DIR")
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
    from ftbi.connectors.output_folder import Run
    from ftbi.connectors.storage import absolute
    from ftbi.prebid.floors import Floors, is_same_folder, publish_once
    from ftbi.prebid.traffic import Traffic
    from ftbi.schemas.outputs import LIFT, SELECTION

    out, pin, settings, selections = absolute(arguments.out), arguments.pin, None, {}
    if not (arguments.results or arguments.publisher or pin):
        raise InputError("name the results; or, to start a test, a --publisher NAME")
    if arguments.results:
        results = absolute(arguments.results)
        if any(is_same_folder(out, own) for own in (results, f"{results}/{SELECTION}")):
            raise InputError(
                f"{out} holds the run's own files; the floors files need a folder of their own"
            )
        with results_folder(arguments, (LIFT, SELECTION)) as folder:
            settings, selections = (found := Run(folder)).settings, found.selections()
    traffic = Traffic(
        absolute(arguments.models), pin and absolute(pin), arguments.explore, settings
    )
    if pin and not traffic.pins.is_there:
        raise InputError(f"--pin {pin}: no such file")
    print(publish_once(Floors(traffic, out), selections, arguments.publisher))
    return DONE
