"""Write a log of simulated auctions: revenue pairs, a traffic split, or an ad server's totals."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ftbi.schemas.errors import InputError

from . import DONE
from .values import count, duration, seed

_PERIODS = {"1h": 3600 * 10**6, "1d": 86_400 * 10**6}
_REQUESTS_A_DAY, _MOST_REQUESTS = 100_000, 20_000_000

EXAMPLE = "ftbi simulate --out log.csv"
MAIN_OPTIONS = ("--split", "--totals")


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
    add(
        "--totals",
        action="store_true",
        help="an ad server's totals for an even split, by default of 100,000 requests a day each",
    )
    add("--period", choices=_PERIODS, help="of the totals (default: 1h)")
    add("--recent", action="store_true", help="end yesterday, and not in January 2026")
    add(
        "--live",
        type=duration,
        metavar="60s",
        help="for so long, write a file of new auctions each second",
    )
    add(
        "--floors",
        metavar="URL",
        help="with --live, act as Prebid Server for a site in three countries, under the floors of "
        "this ftbi serve",
    )


def run(arguments: Namespace) -> int:
    from ftbi.experiments.logs import publisher_sizes, write_live, write_log

    period = _PERIODS[arguments.period or "1h"] * bool(arguments.totals or arguments.period)
    if arguments.floors is not None:
        from ftbi.experiments.prebid_server import run_site

        if arguments.live is None or period:
            raise InputError("--floors goes with --live, as in --live 60s, and not with --totals")
        print(run_site(arguments.floors, arguments.out, arguments.live.total_seconds()))
        return DONE
    if arguments.live is not None:
        if period:
            raise InputError("--live writes single auctions, and cannot write totals")
        print(
            write_live(
                arguments.out, arguments.seed, arguments.live.total_seconds(), arguments.split
            )
        )
        return DONE
    days, publishers, auctions = arguments.days, arguments.publishers, arguments.auctions
    if period:
        publishers = publishers or 4
        auctions = auctions or min(_REQUESTS_A_DAY * days * publishers, _MOST_REQUESTS)
    sizes = publisher_sizes(publishers, auctions, arguments.zipf)
    kind = arguments.split, arguments.recent, period
    print(write_log(arguments.out, arguments.seed, sizes, days, *kind))
    return DONE
