"""From the options of `ftbi stream` to a running stream."""

import os
from argparse import Namespace
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from apache_beam.options.pipeline_options import PipelineOptions

from ftbi.connectors.addresses import open_sink
from ftbi.connectors.kafka.clients import is_kafka
from ftbi.connectors.kafka.sink import FORMAT_1_PARTITIONER, JAVA_PARTITIONER
from ftbi.connectors.results.learned import EarlierReplay
from ftbi.connectors.source import TOMBSTONES, Source
from ftbi.connectors.storage import absolute
from ftbi.connectors.stream_setup import resume, start_new, stream_config
from ftbi.engine.learnability import why_it_cannot_learn
from ftbi.formats.options import ReadOptions
from ftbi.formats.publisher_list import PublisherList
from ftbi.formats.read_stats import NOT_AUCTIONS
from ftbi.monitoring.health import HEALTH
from ftbi.monitoring.logs import log, log_start
from ftbi.monitoring.reload import on_reload
from ftbi.monitoring.stream import admin_server, status_logger
from ftbi.pipelines.runners import beam_options, is_in_process
from ftbi.pipelines.stream import check_runner, stream
from ftbi.reports.files import write_report
from ftbi.reports.report import Report
from ftbi.reports.text.changes import Changes
from ftbi.reports.text.terminal import describe
from ftbi.schemas.errors import InputError, error_message
from ftbi.schemas.settings import MICROSECOND, Settings
from ftbi.transforms.stream_sink import Destination

from . import DONE
from .floors import floors_updater
from .results import load_results
from .run_options import chosen_settings, exit_status, read_options
from .values import moment


def _avro_schema(option: str) -> tuple[int | None, str]:
    number, _, path = option.partition("=")
    numbered = bool(path) and number.isdecimal() and int(number) < 2**31
    text = Path(path if numbered else option).read_bytes().decode("utf-8-sig", "replace")
    return int(number) if numbered else None, text


def _source(arguments: Namespace, reading: ReadOptions) -> Source:
    timeout, config = arguments.stop_after_idle, arguments.kafka_config
    source = Source(
        address=absolute(arguments.source),
        reading=reading,
        lateness=arguments.lateness // MICROSECOND,
        stop_after_idle=None if timeout is None else timeout // MICROSECOND,
        excluded=absolute(arguments.sink),
        kafka_config=config and os.path.abspath(config),
        avro_schemas=tuple(map(_avro_schema, arguments.avro_schema)),
        schema_registry=arguments.schema_registry,
    )
    if not is_kafka(source.address) and source.address == source.excluded:
        raise InputError("--from and --to are the same folder")
    for option in () if arguments.floors_out else ("models", "pin", "holdout", "keep"):
        if option in arguments.shared_options:  # It is there for `ftbi serve`.
            setattr(arguments, option, None)
    if (arguments.models is None) != (arguments.floors_out is None):
        raise InputError("--models and --floors-out go together")
    for option in ("pin", "holdout", "keep"):
        if vars(arguments)[option] and not arguments.models:
            raise InputError(f"--{option} goes with --models and --floors-out, or with ftbi serve")
    return source


def _run(
    arguments: Namespace, requested: Source, chosen: Settings, options: PipelineOptions
) -> int:
    address, config, start = requested.excluded, requested.kafka_config, arguments.start
    start = start if start in ("earliest", "now") else moment("--start", start, chosen.timezone)
    # It stays locked until the report has been written.
    with (sink := open_sink(address, config)).lock():
        before = sink.load_bookmark()
        if before:
            source = resume(requested, chosen, before)
            if arguments.learned:
                log.info("--learned is ignored, as %s already holds a stream", arguments.sink)
        else:
            earlier = arguments.learned and EarlierReplay.open(arguments.learned, address)
            source = start_new(requested, chosen, start, earlier)
        if source is None:
            print("No auctions came.")
            return DONE
        floors, owner = (
            floors_updater(arguments, source.address, source.settings),
            sink.take_over(stream_config(source)),
        )
        # The previous stream may have been running until just now.
        if (latest := sink.load_bookmark()) and not before:
            source = resume(requested, chosen, latest)
        # Keys must stay in their partitions, or compaction would keep an old record beside a new.
        partitioner = (latest or {}).get(
            "partitioner", FORMAT_1_PARTITIONER if latest else JAVA_PARTITIONER
        )
        bookmark = (
            (latest or {}) | stream_config(source) | {"owner": owner, "partitioner": partitioner}
        )
        sink.save_bookmark(bookmark)
        print(*source.description, sep="\n", end="\n" * bool(source.description), flush=True)
        destination = Destination(address, owner, config, partitioner, floors)
        show = Changes(source.settings.timezone)
        log_start("stream")
        counted = stream(source, destination, bookmark, arguments.readers, options, show)
        if not is_kafka(address):
            write_report(report := Report(load_results([address])), address, is_its_run=True)
            print(describe(report, arguments.sink))
        read, rejected = counted["rows_read"], counted["rows_rejected"]
        print(
            f"This run read {read:,} rows and rejected {rejected:,}, "
            f"of which {counted['rows_late']:,} were late."
        )
        if is_kafka(address):
            _print_what_was_skipped(counted)
            print(f"For the report: ftbi report {arguments.sink}")
        return exit_status(rejected, read, arguments.max_rejected)


def _print_what_was_skipped(counted: Counter[str]) -> None:
    if counted[TOMBSTONES]:
        print(f"It skipped {counted[TOMBSTONES]:,} tombstones.")
    if others := [
        f"{HEALTH.counts[kind]:,} {kind}" for kind in NOT_AUCTIONS if HEALTH.counts[kind]
    ]:
        print(f"Apart from those, there were {', '.join(others)}.")


def _reload_publishers(listed: PublisherList, options: PipelineOptions) -> None:
    if not is_in_process(options):
        log.warning("a job on a cluster keeps its --publishers until it is restarted")
        return
    try:
        log.info("%s has %d names and globs", listed.path, len(listed.reload().patterns))
        HEALTH.report_degraded("listed publishers", "")
    except (InputError, OSError) as error:
        HEALTH.report_degraded("listed publishers", error_message(error))


def run_stream(arguments: Namespace) -> int:
    chosen, options = chosen_settings(arguments), beam_options(arguments.beam_flags)
    source = _source(arguments, read_options(arguments, chosen, [arguments.source]))
    check_runner(source, arguments.readers, options)
    if warning := why_it_cannot_learn(chosen):
        log.warning("%s", warning)
    HEALTH.reset()
    with ExitStack() as stack:
        if is_in_process(options):
            stack.enter_context(status_logger())
        if listed := source.reading.publishers:
            stack.callback(listed.forget_reloads)
            stack.enter_context(on_reload(partial(_reload_publishers, listed, options)))
        if arguments.admin:
            if not is_in_process(options):
                raise InputError(
                    "--admin is for a stream in this process; a runner has its own metrics"
                )
            stack.enter_context(admin_server(*arguments.admin))
        return _run(arguments, source, chosen, options)
