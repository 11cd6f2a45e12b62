"""Rerun the paper's experiments."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import DONE
from .values import count, seed

EXAMPLE = "ftbi paper --out paper"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    add("--data", type=Path, metavar="DIR", help="a folder with UCI's Beijing and household files")
    add("--repeats", type=count, default=20, help="draws at each point (default: 20)")
    add("--seed", type=seed, default=0, help="(default: 0)")


def run(arguments: Namespace) -> int:
    from ftbi.experiments.paper import reproduce

    print(reproduce(arguments.out, arguments.data, arguments.repeats, arguments.seed))
    return DONE
