"""Serve each publisher's floors file to Prebid, as the results stand."""

from argparse import ArgumentParser, Namespace

from . import DONE
from .floors import add_floors_options
from .results import add_results, in_kafka
from .values import address


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add_results(parser)
    add_floors_options(parser, required=True)
    add(
        "--listen",
        type=address,
        default="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="the public address, for /floors/<publisher>.json (default: 127.0.0.1:8080)",
    )
    add(
        "--admin",
        type=address,
        default="127.0.0.1:8081",
        metavar="HOST:PORT",
        help="for the report, which shows revenue, /metrics and /healthz (default: 127.0.0.1:8081)",
    )
    add(
        "--published",
        metavar="DIR",
        help="where each file is kept before it is served (default: RESULTS/published, or for "
        "Kafka ./PREFIX-published)",
    )


def run(arguments: Namespace) -> int:
    from ftbi.connectors.addresses import open_standing
    from ftbi.connectors.health import log
    from ftbi.connectors.storage import absolute
    from ftbi.prebid.admin import Admin
    from ftbi.prebid.live import LiveFloors
    from ftbi.prebid.public import Public
    from ftbi.prebid.server import Door, serve

    results, config, pin = absolute(arguments.results), arguments.kafka_config, arguments.pin
    beside = f"{results.rpartition('/')[2]}-" if in_kafka(arguments) else f"{results}/"
    published = absolute(arguments.published or f"{beside}published")
    live = LiveFloors(
        open_standing(results, config),
        absolute(arguments.models),
        pin and absolute(pin),
        arguments.explore,
        published,
    )
    for warning in (*live.traffic.warnings(), *live.traffic.given_up(live.results.selections)):
        log.warning("%s", warning)
    if pin and not live.traffic.pins.is_there:
        log.info("there is no %s, so nothing is pinned until there is", pin)
    if live.waiting:
        log.info("%s yet, so every publisher gets an even split", live.waiting)

    def announce(public: str, admin: str) -> None:
        print(f"Floors: {public}/floors/<publisher>.json", f"Report: {admin}/", sep="\n")
        print(f"Each file is kept for --published {published}", flush=True)

    public = Public(live)
    admin = Admin(live, public, [results, *([f"--kafka-config={config}"] if config else [])])
    doors = (
        Door("--listen", arguments.listen, public.answer),
        Door("--admin", arguments.admin, admin.answer),
    )
    with live.following():
        serve(doors, announce)
    return DONE
