"""From the options of `ftbi stream` to a running stream."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from apache_beam.options.pipeline_options import PipelineOptions

from ftbi.connectors.addresses import open_sink, open_standing
from ftbi.connectors.admin import serving_admin, showing_status
from ftbi.connectors.feed import TOMBSTONES, Source
from ftbi.connectors.health import HEALTH, log
from ftbi.connectors.kafka.clients import is_kafka
from ftbi.connectors.kafka.sink import FORMAT_ONES_PARTITIONER, JAVAS_PARTITIONER
from ftbi.connectors.storage import absolute, is_remote
from ftbi.connectors.stream_start import begin, facts_of, resume
from ftbi.formats.analytics.events import NOT_AUCTIONS
from ftbi.formats.options import ReadOptions
from ftbi.pipelines.buckets import STORAGE
from ftbi.pipelines.runners import beam_options, is_in_process
from ftbi.pipelines.stream import check_runner, stream
from ftbi.prebid.floors import Floors
from ftbi.prebid.keeping import Keeper
from ftbi.prebid.traffic import Traffic
from ftbi.reports.changes import Changes
from ftbi.reports.terminal import describe
from ftbi.schemas.errors import InputError
from ftbi.schemas.records import Selection
from ftbi.schemas.settings import MICROSECOND, Settings
from ftbi.transforms.stream_sink import Destination

from . import DONE
from .results import report_on
from .run_options import chosen_settings, exit_status, read_options
from .values import moment


def _avro_schema(option: str) -> tuple[int | None, str]:
    number, _, path = option.partition("=")
    numbered = bool(path) and number.isdecimal() and int(number) < 2**31
    text = Path(path if numbered else option).read_bytes().decode("utf-8-sig", "replace")
    return int(number) if numbered else None, text


def _source(arguments: Namespace, reading: ReadOptions) -> Source:
    patience, config = arguments.stop_after_idle, arguments.kafka_config
    source = Source(
        address=absolute(arguments.source),
        reading=reading,
        lateness=arguments.lateness // MICROSECOND,
        stop_after_idle=None if patience is None else patience // MICROSECOND,
        leave_out=absolute(arguments.sink),
        storage=STORAGE,
        kafka_config=config and os.path.abspath(config),
        avro_schemas=tuple(map(_avro_schema, arguments.avro_schema)),
        schema_registry=arguments.schema_registry,
    )
    if not is_kafka(source.address) and source.address == source.leave_out:
        raise InputError("--from and --to are the same folder")
    if (arguments.models is None) != (arguments.floors_out is None):
        raise InputError("--models and --floors-out go together")
    if arguments.pin and not arguments.models:
        raise InputError("--pin goes with --models and --floors-out, or with ftbi serve")
    return source


def _keeper(arguments: Namespace, source: Source) -> Keeper | None:
    if arguments.models is None:
        return None
    out, pin = absolute(arguments.floors_out), arguments.pin
    logs, floors = (p if is_remote(p) else os.path.realpath(p) for p in (source.address, out))
    if f"{floors}/".startswith(f"{logs}/"):
        raise InputError("--floors-out is inside --from, where its files would be taken for logs")
    models = absolute(arguments.models)
    traffic = Traffic(models, pin and absolute(pin), arguments.explore, source.settings)
    for warning in traffic.warnings():
        log.warning("%s", warning)
    return Keeper(Floors(traffic, out))


@contextmanager
def _showing(source: Source, keeper: Keeper | None) -> Iterator[Callable[[list[Selection]], None]]:
    """What a stream in this process does with each new selection."""
    changes = Changes(source.settings.timezone)
    if keeper is None:
        yield changes
        return
    standing = open_standing(source.leave_out, source.kafka_config)
    with suppress(InputError):  # What is damaged will be written again.
        standing.refresh()
    with keeper.in_the_background(standing.selections) as noticed:

        def show(selections: list[Selection]) -> None:
            noticed.add(selections)
            changes(selections)

        yield show


def _run(
    arguments: Namespace, unsettled: Source, chosen: Settings, options: PipelineOptions
) -> int:
    address, config, start = unsettled.leave_out, unsettled.kafka_config, arguments.start
    start = start if start in ("earliest", "now") else moment("--start", start, chosen.timezone)
    # It stays locked until the report has been written.
    with (sink := open_sink(address, config)).claimed():
        before = sink.bookmark()
        source = resume(unsettled, chosen, before) if before else begin(unsettled, chosen, start)
        if source is None:
            print("No auctions came.")
            return DONE
        keeper, owner = _keeper(arguments, source), sink.take_over(facts_of(source))
        # The stream before this one may have gone on until just now.
        if (latest := sink.bookmark()) and not before:
            source = resume(unsettled, chosen, latest)
        # Keys must stay in their partitions, or compaction would keep an old record beside a new.
        partitioner = (latest or {}).get(
            "partitioner", FORMAT_ONES_PARTITIONER if latest else JAVAS_PARTITIONER
        )
        bookmark = (latest or {}) | facts_of(source) | {"owner": owner, "partitioner": partitioner}
        if partitioner != JAVAS_PARTITIONER and is_kafka(address):
            sink = open_sink(address, config, partitioner)
        sink.keep(bookmark)
        print(*source.understood, sep="\n", end="\n" * bool(source.understood), flush=True)
        # On a cluster the job outlives this command, so the workers keep the floors.
        here, there = (keeper, None) if is_in_process(options) else (None, keeper)
        destination = Destination(address, owner, config, partitioner, there)
        with _showing(source, here) as show:
            counted = stream(source, sink, bookmark, destination, arguments.readers, options, show)
        if is_kafka(address):
            return _sum_up(counted, arguments)
        report = report_on(Namespace(results=address), address)
        print(describe(report, arguments.sink))
        return exit_status(report.rows["rejected"], report.rows["read"], arguments.max_rejected)


def _sum_up(counted: Counter[str], arguments: Namespace) -> int:
    read, rejected = counted["rows_read"], counted["rows_rejected"]
    print(
        f"This run read {read:,} rows and rejected {rejected:,}, "
        f"of which {counted['rows_late']:,} were late."
    )
    if counted[TOMBSTONES]:
        print(f"It passed over {counted[TOMBSTONES]:,} tombstones.")
    if apart := [f"{HEALTH.counts[kind]:,} {kind}" for kind in NOT_AUCTIONS if HEALTH.counts[kind]]:
        print(f"Apart from those, there were {', '.join(apart)}.")
    print(f"For the report: ftbi report {arguments.sink}")
    return exit_status(rejected, read, arguments.max_rejected)


def run_stream(arguments: Namespace) -> int:
    chosen, options = chosen_settings(arguments), beam_options(arguments.beam_flags)
    source = _source(arguments, read_options(arguments, chosen, [arguments.source]))
    check_runner(source, arguments.readers, options)
    HEALTH.reset()
    with ExitStack() as stack:
        if is_in_process(options):
            stack.enter_context(showing_status())
        if arguments.admin:
            if not is_in_process(options):
                raise InputError(
                    "--admin is for a stream in this process; a runner has its own metrics"
                )
            stack.enter_context(serving_admin(*arguments.admin))
        return _run(arguments, source, chosen, options)
