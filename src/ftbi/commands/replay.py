"""Run the policies over auction logs, and report."""

from argparse import ArgumentParser, Namespace

from ftbi.runtime.replay.allocator import reuse_freed_memory

from .lean_imports import hide_unused_imports
from .run_options import (
    add_learned_option,
    add_run_options,
    chosen_settings,
    exit_status,
    read_options,
)

EXAMPLE = "ftbi replay logs/ --out results"
MAIN_OPTIONS = ("--algorithms", "--policy", "--delay", "--segment", "--column")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    parser.add_argument("--out", required=True, metavar="DIR", help="for the report and the tables")
    add_learned_option(parser, "continue from the state of an earlier replay, such as last night's")
    add_run_options(parser)


def run(arguments: Namespace) -> int:
    if arguments.own_process and not arguments.beam_flags:
        hide_unused_imports([*arguments.inputs, arguments.out, arguments.learned or ""])
        reuse_freed_memory()
    chosen = chosen_settings(arguments)
    reading = read_options(arguments, chosen, arguments.inputs)
    from ftbi.pipelines.replay import replay
    from ftbi.pipelines.replay_job import ReplayJob

    job = ReplayJob.plan(
        arguments.inputs, arguments.out, chosen, reading, arguments.beam_flags, arguments.learned
    )
    report, result = replay(job, arguments.out)
    from ftbi.reports.text.terminal import describe

    print(*report.reading.description if report.reading else (), "", sep="\n")
    print(describe(report, arguments.out))
    read = result.stats.rows_read
    if result.carried:
        print(
            f"This run read {read:,} of those rows. The other {result.carried:,} are from the "
            "earlier part of a day that it continued."
        )
    return exit_status(report.rows["rejected"], read, arguments.max_rejected)
