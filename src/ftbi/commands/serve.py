"""Serve the latest results: floors files for Prebid, selections for a bidder, and the report."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from ftbi.monitoring.logs import log, log_start
from ftbi.schemas.errors import InputError

from . import DONE
from .floors import add_floors_options
from .results import add_kafka_config, in_kafka
from .values import address

if TYPE_CHECKING:
    from ftbi.connectors.results.selections import SelectionReader

EXAMPLE = "ftbi serve live --models models.json --published published"
MAIN_OPTIONS = ("--models", "--published", "--pin", "--listen")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "results",
        metavar="RESULTS",
        help="an output folder, here or in a bucket, or kafka://HOST:PORT/PREFIX",
    )
    add_kafka_config(add)
    add_floors_options(parser, required=False)
    add(
        "--listen",
        type=address,
        default="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="the public address, for /floors/<publisher>.json and "
        "/floors/<publisher>/<segment>.json (default: 127.0.0.1:8080)",
    )
    add(
        "--admin",
        type=address,
        default="127.0.0.1:8081",
        metavar="HOST:PORT",
        help="for the report, which shows revenue, /selection/<publisher>.json, /metrics and "
        "/healthz (default: 127.0.0.1:8081)",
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

    results, config = absolute(arguments.results), arguments.kafka_config
    report_arguments = [results, f"--kafka-config={config}"] if config else [results]
    serve = _serve_selections if arguments.models is None else _serve_floors
    serve(arguments, open_selections(results, config), report_arguments)
    return DONE


def _serve_selections(
    arguments: Namespace, reader: "SelectionReader", report_arguments: list[str]
) -> None:
    from ftbi.monitoring.http import Listener, serve
    from ftbi.prebid.routes.admin import AdminRoutes
    from ftbi.prebid.service import SelectionService

    for option in ("pin", "explore", "holdout", "keep", "published"):
        if vars(arguments)[option] is not None and option not in arguments.shared_options:
            raise InputError(f"--{option} applies to floors files, so it needs --models")
    service = SelectionService(reader)
    log.info("with no --models there are no floors files, and --listen is not opened")
    if waiting := service.results.waiting_for:
        log.warning("%s yet; it must be the folder of one replay or stream", waiting)

    def print_urls(admin: str) -> None:
        log_start("serve")
        print(f"Selections: {admin}/selection/<publisher>.json")
        print(f"Report: {admin}/", flush=True)

    admin = AdminRoutes(service.results, report_arguments, "there are no selections").server(
        service.problems
    )
    with service.running():
        serve([Listener("--admin", arguments.admin, admin.handle)], print_urls)


def _serve_floors(
    arguments: Namespace, reader: "SelectionReader", report_arguments: list[str]
) -> None:
    from ftbi.connectors.storage import absolute
    from ftbi.monitoring.http import Listener, serve
    from ftbi.prebid.routes.admin import AdminRoutes, floors_metrics
    from ftbi.prebid.routes.public import PublicRoutes
    from ftbi.prebid.service import FloorsService

    results, pin = absolute(arguments.results), arguments.pin
    prefix = f"{results.rpartition('/')[2]}-" if in_kafka(results) else f"{results}/"
    published = absolute(arguments.published or f"{prefix}published")
    options = absolute(arguments.models), pin and absolute(pin), arguments.explore, published
    service = FloorsService(reader, *options, arguments.holdout or 0, arguments.keep)
    allocator, selections = service.allocator, service.results.selections
    for warning in (*allocator.warnings(), *allocator.selection_warnings(selections)):
        log.warning("%s", warning)
    if pin and not (allocator.pins.exists or allocator.pins.problems):
        log.info("%s does not exist, so nothing is pinned until it does", pin)
    if waiting := service.results.waiting_for:
        log.info("%s yet, so every publisher gets an even split", waiting)

    def print_urls(public: str, admin: str) -> None:
        log_start("serve")
        print(f"Floors: {public}/floors/<publisher>.json", f"Report: {admin}/", sep="\n")
        print(f"Each file is recorded for --published {published}", flush=True)

    public = PublicRoutes(service)
    admin = AdminRoutes(service.results, report_arguments, "the split is even").server(
        service.publisher.problems, partial(floors_metrics, service, public)
    )
    listeners = (
        Listener("--listen", arguments.listen, public.handle, files=1 / 2),
        Listener("--admin", arguments.admin, admin.handle),
    )
    with service.running():
        serve(listeners, print_urls)
