"""Replay logs under several delays, policies and resets, to see what each is worth."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from itertools import product

from ftbi.runtime.replay.allocator import reuse_freed_memory
from ftbi.schemas.settings import POLICIES, RESETS, Settings

from .lean_imports import hide_unused_imports
from .run_options import (
    add_algorithms,
    add_log_options,
    add_segment,
    add_timezone,
    exit_status,
    read_options,
)
from .values import duration, list_of, one_of

_DELAYS = "0,1m,5m,15m,1h"

EXAMPLE = "ftbi sweep logs/ --delay 0,1m,1h --out sweep"
MAIN_OPTIONS = ("--delay", "--policy", "--reset")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="LOG", help="files, folders or globs")
    parser.add_argument("--out", required=True, metavar="DIR", help="for sweep.csv and sweep.html")
    add = parser.add_argument_group("every combination of").add_argument
    add(
        "--delay",
        type=list_of(duration),
        action="extend",
        metavar="0,1m,1h",
        help=f"how late an auction's outcome is learned (default: {_DELAYS})",
    )
    for option, choices in (("--policy", POLICIES), ("--reset", RESETS)):
        add(
            option,
            type=list_of(one_of(choices)),
            action="extend",
            metavar=",".join(choices),
            help=f"(default: {choices[0]})",
        )
    add_algorithms(add := parser.add_argument_group("the test").add_argument)
    add_segment(add)
    add_timezone(add)
    add_log_options(parser)


def run(arguments: Namespace) -> int:
    if arguments.own_process:
        hide_unused_imports([*arguments.inputs, arguments.out])
        reuse_freed_memory()
    policies, resets = arguments.policy or POLICIES[:1], arguments.reset or RESETS[:1]
    combinations = product(policies, resets, arguments.delay or list_of(duration)(_DELAYS))
    chosen = Settings(
        algorithms=arguments.algorithms or Settings().algorithms,
        aliases=arguments.alias,
        timezone=arguments.timezone,
        currency=arguments.currency,
        policy=policies[0],
        segment=arguments.segment,
    )
    reading = read_options(arguments, chosen, arguments.inputs)
    from ftbi.pipelines.replay_job import ReplayJob
    from ftbi.pipelines.sweep import sweep
    from ftbi.reports.sweep.files import check_free_for_sweep, write_sweep
    from ftbi.reports.sweep.results import Sweep
    from ftbi.reports.sweep.terminal import describe_sweep

    check_free_for_sweep(arguments.out)
    job = ReplayJob.plan(arguments.inputs, arguments.out, chosen, reading)
    variants = [
        replace(job.settings, policy=policy, reset=reset, delay=delay)
        for policy, reset, delay in dict.fromkeys(combinations)
    ]
    swept = Sweep(sweep(job, variants))
    write_sweep(swept, arguments.out)
    print(describe_sweep(swept, arguments.out))
    return exit_status(swept.rows["rejected"], swept.rows["read"], arguments.max_rejected)
