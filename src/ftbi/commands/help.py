"""Lays out `--help` so that the few options which a first run needs come first."""

from argparse import Action, ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Sequence
from textwrap import fill

_RARE = ("--help", "--version", "--config")


def _in_usage(action: Action) -> str:
    name = str(action.metavar or action.dest.upper())
    if action.option_strings:
        return f"{action.option_strings[-1]} {name}"
    return {"+": f"{name}...", "*": f"[{name}...]"}.get(str(action.nargs), name)


def arrange_help(parser: ArgumentParser, main_options: Sequence[str], example: str) -> None:
    """The first group gets the required arguments and `main_options`; the rest stay put."""
    needed = [a for a in parser._actions if a.required or not a.option_strings]
    main = [*needed, *(parser._option_string_actions[name] for name in main_options)]
    rare = [parser._option_string_actions[name] for name in _RARE]
    for group in parser._action_groups:
        group._group_actions[:] = [a for a in group._group_actions if a not in main + rare]
    parser._positionals.title, parser._positionals._group_actions[:] = "main options", main
    parser._optionals.title = "more options"
    parser.add_argument_group("general")._group_actions[:] = rare
    parser.usage = " ".join([parser.prog, *map(_in_usage, needed), "[options]"])
    parser.description = f"{fill(parser.description or '', 78)}\n\n  {example}"
    parser.formatter_class = RawDescriptionHelpFormatter
