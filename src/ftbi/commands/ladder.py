"""Make the models to test from today's floors file, as scaled copies of it."""

from argparse import ArgumentParser, Namespace

from ftbi.schemas.errors import InputError
from ftbi.schemas.names import printable

from . import DONE
from .values import amount, file, list_of

EXAMPLE = "ftbi ladder floors.json --scale 0.5,2,4 --out models.json"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("floors", type=file, metavar="FLOORS.json", help="Prebid floors data, of schema 1 or 2")
    add(
        "--scale",
        type=list_of(amount),
        action="extend",
        required=True,
        metavar="0.5,2,4",
        help="a copy for each, with every floor times it; to extend a ladder, list them all",
    )
    for option, end in (("--min", "lowest"), ("--max", "highest")):
        add(option, type=amount, metavar="AMOUNT", help=f"the {end} floor that a copy may have")
    add("--out", type=file, required=True, metavar="MODELS.json", help="for --models")


def run(arguments: Namespace) -> int:
    from ftbi.connectors import storage
    from ftbi.prebid.ladder import Limits, make_ladder, removed_steps

    source, out = storage.absolute(arguments.floors), storage.absolute(arguments.out)
    if arguments.min and arguments.max and arguments.min > arguments.max:
        raise InputError("--min is above --max")
    if storage.is_same_folder(source, out):
        raise InputError("--out would replace today's floors; name another file")
    if (content := storage.read(source)) is None:
        raise InputError(f"{arguments.floors}: no such file")
    limits = Limits(arguments.min, arguments.max)
    ladder = make_ladder(arguments.floors, content, arguments.scale, limits)
    if removed := removed_steps(arguments.out, storage.read(out), ladder):
        ladder.warnings.append(
            f"{arguments.out} no longer has {', '.join(removed)}; to extend a ladder, give all of "
            "its scales and options again"
        )
    storage.put(out, ladder.content)
    first, *others = ladder.names
    print(f"Wrote {printable(arguments.out)}, with {first} (today's floors), {', '.join(others)}.")
    for warning in ladder.warnings:
        print(f"Warning: {printable(warning, 700)}.")
    return DONE
