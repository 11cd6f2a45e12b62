"""Serve each publisher's floors file to Prebid, from the latest results."""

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
        help="where each file is recorded before it is served (default: RESULTS/published, or "
        "for Kafka ./PREFIX-published)",
    )


def run(arguments: Namespace) -> int:
    from ftbi.connectors.addresses import open_selections
    from ftbi.connectors.storage import absolute
    from ftbi.monitoring.health import log
    from ftbi.monitoring.http import Listener, serve
    from ftbi.prebid.admin_routes import AdminRoutes
    from ftbi.prebid.public_routes import PublicRoutes
    from ftbi.prebid.service import FloorsService

    results, config, pin = absolute(arguments.results), arguments.kafka_config, arguments.pin
    prefix = f"{results.rpartition('/')[2]}-" if in_kafka(arguments) else f"{results}/"
    published = absolute(arguments.published or f"{prefix}published")
    service = FloorsService(
        open_selections(results, config),
        absolute(arguments.models),
        pin and absolute(pin),
        arguments.explore,
        published,
    )
    allocator = service.allocator
    for warning in (*allocator.warnings(), *allocator.expiry_warnings(service.results.selections)):
        log.warning("%s", warning)
    if pin and not allocator.pins.exists:
        log.info("%s does not exist, so nothing is pinned until it does", pin)
    if waiting := service.results.waiting_for:
        log.info("%s yet, so every publisher gets an even split", waiting)

    def print_urls(public: str, admin: str) -> None:
        print(f"Floors: {public}/floors/<publisher>.json", f"Report: {admin}/", sep="\n")
        print(f"Each file is recorded for --published {published}", flush=True)

    public = PublicRoutes(service.publisher)
    report_arguments = [results, f"--kafka-config={config}"] if config else [results]
    admin = AdminRoutes(service, public, report_arguments).server()
    listeners = (
        Listener("--listen", arguments.listen, public.handle),
        Listener("--admin", arguments.admin, admin.handle),
    )
    with service.running():
        serve(listeners, print_urls)
    return DONE
