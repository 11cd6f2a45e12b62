"""Write a log of simulated auctions: second-price revenue pairs, or a first-price split."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import DONE
from .values import count, duration, seed


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".parquet, .avro, .csv or .csv.gz; with --live, a folder",
    )
    add("--seed", type=seed, default=0, help="(default: 0)")
    add("--days", type=count, default=8, help="(default: 8)")
    add("--publishers", type=count, metavar="N", help="(default: the paper's four)")
    add("--auctions", type=count, metavar="N", help="in all (default: the paper's 235,399)")
    add("--zipf", action="store_true", help="give the n-th publisher 1/n of the first's auctions")
    add(
        "--split",
        action="store_true",
        help="an even split of first-price traffic, whose better floor follows the time of day",
    )
    add("--recent", action="store_true", help="end yesterday, and not in January 2026")
    add(
        "--live",
        type=duration,
        metavar="60s",
        help="for so long, write a file of new auctions each second",
    )


def run(arguments: Namespace) -> int:
    from ftbi.experiments.logs import publisher_sizes, write_live, write_log

    if arguments.live is not None:
        print(
            write_live(
                arguments.out, arguments.seed, arguments.live.total_seconds(), arguments.split
            )
        )
        return DONE
    sizes = publisher_sizes(arguments.publishers, arguments.auctions, arguments.zipf)
    days, kind = arguments.days, (arguments.split, arguments.recent)
    print(write_log(arguments.out, arguments.seed, sizes, days, *kind))
    return DONE
