"""The `ftbi` command. Each subcommand imports what it needs, as Beam alone takes seconds."""

import gc
import logging
import os
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ..schemas.errors import InputError
from ..schemas.names import printable, tidy_name
from ..schemas.settings import Settings
from .arguments import parse

if TYPE_CHECKING:
    from ..formats.options import ReadOptions

DONE, TOO_MANY_REJECTED, UNUSABLE, INTERRUPTED = 0, 1, 2, 130


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"ftbi: {printable(record.getMessage(), 1000)}", file=sys.stderr)


def _run_options(arguments: Namespace) -> tuple[dict[str, Any], "ReadOptions"]:
    """The fields of Settings that need no look at the log, and how to read it."""
    from ..formats.layout import role_of
    from ..formats.options import ReadOptions

    chosen = {
        name: vars(arguments)[name]
        for name in ("reset", "timezone", "delay", "policy", "decisions")
    }
    Settings(algorithms=arguments.algorithms or Settings().algorithms, **chosen)
    for ours, theirs in arguments.column:
        if role_of(ours) is None:
            raise InputError(
                f"--column {ours}={theirs}: ftbi's name goes first, as in publisher=domain, "
                "timestamp=time, auction_id=id or revenue_control=rev_c"
            )
    return chosen, ReadOptions(
        timezone=arguments.timezone,
        algorithms=arguments.algorithms,
        split=True if arguments.shares else None,
        columns=tuple(arguments.column),
        shares=arguments.shares,
        time_unit=arguments.time_unit,
        date_order=arguments.date_order,
        decimal={"point": ".", "comma": ","}.get(arguments.decimal),
        encoding=arguments.encoding,
    )


def _status(rejected: int, read: int, allowed: float) -> int:
    if not read or rejected / read <= allowed:
        return DONE
    print(
        f"ftbi: {rejected / read:.2%} of the rows were rejected, more than --max-rejected",
        file=sys.stderr,
    )
    return TOO_MANY_REJECTED


def _replay(arguments: Namespace, beam_flags: list[str]) -> int:
    chosen, reading = _run_options(arguments)
    from ..reports.terminal import describe
    from .replay import replay
    from .runners import beam_options

    report = replay(arguments.inputs, arguments.out, chosen, reading, beam_options(beam_flags))
    print(describe(report, arguments.out))
    return _status(report.rows["rejected"], report.rows["read"], arguments.max_rejected)


def _stream(arguments: Namespace, beam_flags: list[str]) -> int:
    chosen, reading = _run_options(arguments)
    from .runners import beam_options
    from .stream import stream

    return _status(
        *stream(arguments, chosen, reading, beam_options(beam_flags)), arguments.max_rejected
    )


def _report(arguments: Namespace) -> str:
    from ..reports.page import write_reports
    from ..reports.terminal import describe

    report = write_reports(arguments.folder, arguments.publisher)
    return describe(report, str(arguments.folder))


def _explain(arguments: Namespace) -> str:
    import pyarrow as pa

    from ..formats.options import ReadOptions
    from ..formats.timestamps import PROBLEMS, parse_times
    from ..reports.explain import explain
    from ..reports.folder import Run

    run = Run(arguments.folder)
    options = ReadOptions(timezone=run.settings.timezone)
    (at,), (problem,), _ = parse_times(pa.array([arguments.at.strip()]), options, lambda: None)
    if problem:
        fault = PROBLEMS[problem].partition(";")[0]
        raise InputError(f"--at {arguments.at!r} {fault}; write it as 2026-01-05T14:30:00")
    return explain(run, tidy_name(arguments.publisher), int(at))


def _floors(arguments: Namespace) -> str:
    from ..reports.floors import publish_run

    return publish_run(arguments.folder, arguments.models, arguments.out, arguments.explore)


def _simulate(arguments: Namespace) -> str:
    from ..experiments.logs import publisher_sizes, write_live, write_log

    if arguments.live is not None:
        return write_live(arguments.out, arguments.seed, arguments.live.total_seconds())
    sizes = publisher_sizes(arguments.publishers, arguments.auctions, arguments.zipf)
    return write_log(arguments.out, arguments.seed, sizes, arguments.days)


def _paper(arguments: Namespace) -> str:
    from ..experiments.paper import reproduce

    return reproduce(arguments.out, arguments.data, arguments.repeats, arguments.seed)


def main(argv: list[str] | None = None) -> int:
    gc.set_threshold(200_000)  # Runs make many small records, and hardly any cycles.
    debugging = bool(os.environ.get("FTBI_DEBUG"))
    # Beam logs a traceback for every error that it passes on.
    logging.basicConfig(level=logging.INFO, handlers=None if debugging else [logging.NullHandler()])
    if not debugging and not (notices := logging.getLogger("ftbi")).handlers:
        notices.addHandler(_Notices(logging.INFO))
        notices.setLevel(logging.INFO)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        arguments, beam_flags = parse(argv)
        if run := {"replay": _replay, "stream": _stream}.get(arguments.command):
            return run(arguments, beam_flags)
        commands = {
            "report": _report,
            "explain": _explain,
            "floors": _floors,
            "simulate": _simulate,
            "paper": _paper,
        }
        print(commands[arguments.command](arguments))
        return DONE
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except (InputError, OSError) as error:
        if debugging:
            raise
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore
        print(f"ftbi: {printable(message, 5000)}", file=sys.stderr)
        return UNUSABLE
    except KeyboardInterrupt:
        print("ftbi: interrupted", file=sys.stderr)
        return INTERRUPTED
