"""The `ftbi` command: its argument parser, and its error messages."""

import argparse
import atexit
import gc
import logging
import os
import sys
from difflib import get_close_matches
from importlib import import_module
from importlib.metadata import version
from typing import Any, NoReturn

from ftbi.schemas.errors import InputError, error_message
from ftbi.schemas.names import printable

from .commands import COMMANDS, DONE, INTERRUPTED, UNUSABLE


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"ftbi: {printable(record.getMessage(), 1000)}", file=sys.stderr)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="ftbi", description="A/B tests whose winner keeps changing.")
    parser.add_argument("--version", action="version", version=f"ftbi {version('ftbi')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f".commands.{name}", __package__)
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    arguments, rest = parser.parse_known_args(argv)
    chosen = commands.choices[arguments.command]
    for word in rest:
        close = get_close_matches(word.partition("=")[0], chosen._option_string_actions, 1, 0.8)
        if close and word.startswith("-") and word.partition("=")[0] not in ("--streaming",):
            raise InputError(f"unknown option {word.partition('=')[0]}; did you mean {close[0]}?")
        if "beam_flags" not in arguments:
            chosen.error(f"unknown argument {word}")
    arguments.beam_flags, arguments.own_process = rest, argv is None
    return arguments


def main(argv: list[str] | None = None) -> int:
    gc.set_threshold(200_000)  # Runs make many small records, and hardly any cycles.
    atexit.register(gc.freeze)  # Python would search all of Beam for garbage on its way out.
    debugging = bool(os.environ.get("FTBI_DEBUG"))
    # Beam logs a traceback for every error that it passes on.
    logging.basicConfig(level=logging.INFO, handlers=None if debugging else [logging.NullHandler()])
    if not debugging and not (logger := logging.getLogger("ftbi")).handlers:
        logger.addHandler(_StderrHandler(logging.INFO))
        logger.setLevel(logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        arguments = _parse(argv)
        return arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, OSError) as error:
        if debugging:
            raise
        print(f"ftbi: {printable(error_message(error), 5000)}", file=sys.stderr)
        return UNUSABLE
    except KeyboardInterrupt:
        print("ftbi: interrupted", file=sys.stderr)
        return INTERRUPTED
