"""`ftbi stream`."""

import os
import signal
import threading
import uuid
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions

from ..formats.options import ReadOptions
from ..reports.floors import Floors
from ..reports.folder import STREAM, write_manifest
from ..reports.page import write_reports
from ..reports.terminal import describe
from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Record
from ..schemas.settings import MICROSECOND
from ..schemas.times import to_datetime, to_micros
from ..transforms.live.feed import Source, log
from ..transforms.live.folder_sink import FolderSink
from ..transforms.live.following import FROM_THE_START, LOCAL_RUNS, FollowFn, LocalRun, open_feed
from ..transforms.live.kafka_clients import is_kafka
from ..transforms.live.kafka_sink import KafkaSink
from ..transforms.live.nudging import Nudger
from ..transforms.live.sinking import Destination, SinkFn
from ..transforms.reading import ASIDE, is_remote
from ..transforms.selecting import Clock, SelectFn
from .output import claimed
from .runners import is_in_process, new_pipeline, plain_failures
from .stream_start import avro_schemas, check_source, facts_of, settle

_CHANGES_SHOWN = 5


def _each_reader(_: bytes, readers: int) -> list[tuple[int, int]]:
    return [(reader, readers) for reader in range(readers)]


def build(
    pipeline: beam.Pipeline,
    source: Source,
    destination: Destination,
    readers: int,
    local_run: str | None,
) -> None:
    """Savepoints know Select by its label and its place in the graph: change nothing up to it."""
    chunks, aside = (
        pipeline
        | "Start" >> beam.Impulse()
        | "Readers" >> beam.FlatMap(_each_reader, readers).with_output_types(tuple[int, int])
        | "Follow" >> beam.ParDo(FollowFn(source, local_run)).with_outputs(ASIDE, main="chunks")
    )
    chunks.element_type = beam.typehints.KV[str, bytes]
    clock = Clock.CARRIED if local_run else Clock.WATERMARK
    selected = chunks | "Select" >> beam.ParDo(SelectFn(source.settings, clock))
    _ = selected | "Write" >> beam.ParDo(SinkFn(destination, local_run))
    _ = aside | "Write rejected" >> beam.ParDo(SinkFn(destination, local_run))


class _Changes:
    """Prints each change of selection, or a few when there are many."""

    def __init__(self, timezone: str) -> None:
        self._timezone, self._selected = timezone, {}

    def __call__(self, selections: list[Record]) -> None:
        changes = [s for s in selections if self._selected.get(s["publisher"]) != s["algorithm"]]
        self._selected |= {s["publisher"]: s["algorithm"] for s in changes}
        for change in changes[:_CHANGES_SHOWN]:
            moment = to_datetime(to_micros(change["timestamp"]), self._timezone)
            name, algorithm = printable(change["publisher"], 60), printable(change["algorithm"], 60)
            print(f"{moment:%Y-%m-%d %H:%M:%S}  {name}: serve {algorithm}", flush=True)
        if len(changes) > _CHANGES_SHOWN:
            print(f"and {len(changes) - _CHANGES_SHOWN:,} more changes", flush=True)


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    def ask_to_stop(*_: Any) -> None:
        if stop.is_set():
            os._exit(130)  # As safe as kill -9.
        stop.set()
        os.write(2, b"ftbi: flushing; a second Ctrl-C stops at once\n")

    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, ask_to_stop) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _in_this_process(
    source: Source, sink: FolderSink | KafkaSink, bookmark: Record | None
) -> Iterator[str]:
    kept = (bookmark or {}).get("position", FROM_THE_START)
    feed, facts, key = open_feed(source, kept), facts_of(source), uuid.uuid4().hex

    def keep(position: str) -> None:
        nonlocal kept
        if position != kept:
            sink.keep(facts | {"position": (kept := position)})

    try:
        feed.rewind()
        run = LocalRun(feed, Nudger(source.settings), keep, _Changes(source.settings.timezone))
        LOCAL_RUNS[key] = run
        with _stopping_on_signals(run.stop):
            yield key
    finally:
        LOCAL_RUNS.pop(key, None)
        feed.close()


def _absolute(address: str | Path | None) -> Any:
    return address and (str(address) if "://" in str(address) else os.path.abspath(address))


def _source(arguments: Namespace, reading: ReadOptions, options: PipelineOptions) -> Source:
    patience, direct = arguments.stop_after_idle, options.view_as(DirectOptions)
    source = Source(
        address=_absolute(arguments.source),
        reading=reading,
        lateness=arguments.lateness // MICROSECOND,
        stop_after_idle=None if patience is None else patience // MICROSECOND,
        leave_out=_absolute(arguments.sink),
        kafka_config=_absolute(arguments.kafka_config),
        avro_schemas=avro_schemas(arguments.avro_schema),
    )
    if arguments.readers > 1 and (is_in_process(options) or not is_kafka(source.address)):
        raise InputError("--readers needs Kafka and a remote runner")
    if is_in_process(options) and (direct.direct_num_workers, direct.direct_running_mode) != (
        1,
        "in_memory",
    ):
        raise InputError("on the DirectRunner a stream has one worker, in memory")
    if is_remote(arguments.sink) and not is_kafka(arguments.sink):
        raise InputError("--to must be Kafka, or a folder on a local or mounted file system")
    if not is_kafka(source.address) and source.address == source.leave_out:
        raise InputError("--from and --to are the same folder")
    if (arguments.models is None) != (arguments.floors_out is None):
        raise InputError("--models and --floors-out go together")
    check_source(source)
    return source


def _floors(arguments: Namespace, source: Source) -> Any:
    if arguments.models is None:
        return None
    floors = arguments.models.absolute(), arguments.floors_out.absolute(), arguments.explore
    if is_remote(source.address) or not floors[1].resolve().is_relative_to(
        Path(source.address).resolve()
    ):
        for warning in Floors(*floors, source.settings.algorithms).check_all():
            log.warning(warning)
        return (*floors, source.settings.algorithms)
    raise InputError("--floors-out is inside --from, where its files would be taken for logs")


def _counters(result: Any) -> Counter[str]:
    totals = Counter[str]()
    for metric in result.metrics().query()["counters"]:
        totals[metric.key.metric.name] += metric.result
    return totals


def stream(
    arguments: Namespace, chosen: dict[str, Any], reading: ReadOptions, options: PipelineOptions
) -> tuple[int, int]:
    """Gives the rows rejected and the rows read."""
    unsettled, address = _source(arguments, reading, options), _absolute(arguments.sink)
    sink = Destination(address, unsettled.kafka_config).open()
    with ExitStack() as stack:
        if isinstance(sink, FolderSink):
            manifest = stack.enter_context(claimed(sink.folder))
            if manifest and manifest["status"] != STREAM:
                raise InputError(f"{arguments.sink} holds a replay's results; choose another --to")
        bookmark = sink.bookmark()
        if (source := settle(unsettled, chosen, bookmark)) is None:
            print("No auctions came.")
            return 0, 0
        destination = Destination(address, source.kafka_config, _floors(arguments, source))
        if isinstance(sink, FolderSink):
            write_manifest(sink.folder, STREAM, **facts_of(source))
        else:
            sink.create_topics()
        if bookmark is None:
            sink.keep(facts_of(source))
        sink.clear_leftovers()
        local_run = None
        if is_in_process(options):
            local_run = stack.enter_context(_in_this_process(source, sink, bookmark))
        else:
            options.view_as(StandardOptions).streaming = True  # type: ignore
            log.info("the job runs on the runner, and goes on there if this command is interrupted")
        pipeline = new_pipeline(options)
        build(pipeline, source, destination, arguments.readers, local_run)
        with plain_failures(options):
            (result := pipeline.run()).wait_until_finish()
        if isinstance(sink, FolderSink):
            report = write_reports(sink.folder)
            print(describe(report, arguments.sink))
            return report.rows["rejected"], report.rows["read"]
    counted = _counters(result)
    read, rejected = counted["rows_read"], counted["rows_rejected"]
    print(
        f"This run read {read:,} rows and rejected {rejected:,}, "
        f"of which {counted['rows_late']:,} were late."
    )
    return rejected, read
