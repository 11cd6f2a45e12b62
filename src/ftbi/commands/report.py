"""Make a run's tables and page, or a page for each publisher."""

from argparse import ArgumentParser, Namespace

from ftbi.schemas.errors import InputError

from . import DONE
from .results import add_results, in_kafka, load_results
from .values import day, name

EXAMPLE = "ftbi report results --each-publisher"
MAIN_OPTIONS = ("--out", "--each-publisher", "--since", "--until")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add(
        "--out",
        metavar="DIR",
        help="where to write them (default: a single folder itself, or from Kafka ./PREFIX-report)",
    )
    add(
        "--only",
        type=name,
        action="append",
        default=[],
        metavar="PUBLISHER",
        help="report on this publisher and nothing of any other, into --out; may be repeated",
    )
    add(
        "--each-publisher",
        action="store_true",
        help="write only publishers/<name>.html, a page to send to each publisher",
    )
    for option, end in (("--since", "first"), ("--until", "last")):
        add(option, type=day, metavar="DAY", help=f"the {end} day to report on, as in 2026-01-05")
    add(
        "--publisher",
        type=name,
        action="append",
        default=[],
        help="not a filter: the page still shows every publisher's revenue (see --only). It keeps "
        "this one's days in a page that is too full for everyone's; may be repeated",
    )


def _is_the_runs_folder(arguments: Namespace, folder: str) -> bool:
    from ftbi.connectors.storage import is_same_folder

    first, *others = arguments.results
    return not others and is_same_folder(folder.rstrip("/"), first.rstrip("/"))


def _out(arguments: Namespace) -> str:
    from ftbi.connectors.results.bucket_copy import is_glob

    first, *others = arguments.results
    if not arguments.out and (others or is_glob(first)):
        raise InputError("a report on several folders needs a folder of its own; give --out")
    out = arguments.out or first
    is_partial = arguments.only or arguments.since or arguments.until
    if is_partial and not arguments.each_publisher and _is_the_runs_folder(arguments, out):
        raise InputError(
            "with --only, --since or --until, give a separate folder as --out, so that the tables "
            "of the whole run are not replaced by a part"
        )
    return f"{out.rpartition('/')[2]}-report" if in_kafka(first) and not arguments.out else out


def run(arguments: Namespace) -> int:
    import numpy as np

    from ftbi.connectors.results.publisher_pages import check_has_no_pages
    from ftbi.connectors.storage import absolute
    from ftbi.reports.files import write_own_pages, write_report
    from ftbi.reports.report import Report
    from ftbi.reports.text.terminal import describe, describe_pages, describe_whole_log

    since, until, out = arguments.since, arguments.until, _out(arguments)
    if since and until and since > until:
        raise InputError(f"--since {since} is after --until {until}")
    results = load_results(arguments.results, arguments.kafka_config).between(since, until)
    only, whole = results.indexes_of(arguments.only), Report(results)
    if arguments.each_publisher:
        results.indexes_of(arguments.publisher)
        if not whole.names:
            raise InputError(f"{results.source} has no auctions, so there are no pages to write")
        publishers = only if len(only) else np.arange(len(whole.names))
        outdated = write_own_pages(whole, publishers, absolute(out))
        print(*describe_whole_log(whole), describe_pages(len(publishers), outdated, out), sep="\n")
    elif len(only):
        check_has_no_pages(absolute(out))
        write_report(own := whole.only(only), out, False, arguments.publisher)
        print(describe(own, out), *describe_whole_log(whole), sep="\n")
    else:
        write_report(whole, out, _is_the_runs_folder(arguments, out), arguments.publisher)
        print(describe(whole, out))
    return DONE
