"""The `ftbi` command: its argument parser, and its error messages."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Mapping
from difflib import get_close_matches
from importlib import import_module
from typing import Any, NoReturn

from ftbi.monitoring.logs import configure_logging, ignore_output_errors, log_fatal, version
from ftbi.monitoring.reload import reload_on_sighup
from ftbi.schemas.errors import InputError, error_message

from .commands import COMMANDS, DONE, INTERRUPTED, SERVICES, UNUSABLE
from .commands.config import Config, add_config_option
from .commands.help import arrange_help


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser() -> tuple[_Parser, Mapping[str, _Parser]]:
    """And each command's."""
    parser = _Parser(
        prog="ftbi",
        description="A/B tests whose winner keeps changing.",
        epilog="Start with ftbi replay --help. For a log to try, run ftbi simulate --out log.csv.",
    )
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", title="commands"
    )
    version_option: dict[str, Any] = {"action": "version", "version": f"ftbi {version()}"}
    parser.add_argument("--version", **version_option)
    for name in COMMANDS:
        module = import_module(f".commands.{name}", __package__)
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run, shared_options=())
        module.add_arguments(command)
        add_config_option(command)
        command.add_argument("--version", **version_option)
        arrange_help(command, getattr(module, "MAIN_OPTIONS", ()), module.EXAMPLE)
    return parser, commands.choices


def _with_config(words: list[str], commands: Mapping[str, _Parser]) -> list[str]:
    add_config_option(finder := _Parser(prog="ftbi", add_help=False))
    path = finder.parse_known_args(words)[0].config
    if not path or words[0] not in commands:
        return words
    options, beam_options = Config(path, commands).apply(words[0], words)
    return [words[0], *options, *words[1:], *beam_options]


def _parse(words: list[str]) -> argparse.Namespace:
    parser, commands = _parser()
    arguments, rest = parser.parse_known_args(_with_config(words, commands))
    chosen = commands[arguments.command]
    for word in rest:
        close = get_close_matches(word.partition("=")[0], chosen._option_string_actions, 1, 0.8)
        if close and word.startswith("-") and word.partition("=")[0] not in ("--streaming",):
            raise InputError(f"unknown option {word.partition('=')[0]}; did you mean {close[0]}?")
        if "beam_flags" not in arguments:
            chosen.error(f"unknown argument {word}")
    arguments.beam_flags = rest
    return arguments


def main(argv: list[str] | None = None) -> int:
    gc.set_threshold(200_000)  # Runs make many small records, and hardly any cycles.
    atexit.register(gc.freeze)  # Python would search all of Beam for garbage on its way out.
    words, own_process = sys.argv[1:] if argv is None else argv, argv is None
    debugging, is_service = bool(os.environ.get("FTBI_DEBUG")), bool(words) and words[0] in SERVICES
    configure_logging(debugging, is_service)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    if is_service and own_process:
        ignore_output_errors()
        reload_on_sighup()
    try:
        (arguments := _parse(words)).own_process = own_process
        return arguments.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, OSError) as error:
        if debugging:
            raise
        log_fatal(error_message(error))
        return UNUSABLE
    except KeyboardInterrupt:
        log_fatal("interrupted")
        return INTERRUPTED
