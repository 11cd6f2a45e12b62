"""The stream's graph, and running it here or on a cluster."""

import os
import signal
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from ..connectors.feed import Source
from ..connectors.health import log
from ..connectors.kafka.clients import is_kafka
from ..connectors.readers import LOCAL_RUNS, WATERMARK_STEP, LocalRun
from ..connectors.sink import Sink
from ..connectors.snapshots import Snapshots
from ..engine.clocks import CarriedClock, RunnerClock
from ..schemas.errors import InputError
from ..schemas.records import Json, Selection
from ..transforms.selecting import SelectFn
from ..transforms.stream_sink import Destination, SinkFn
from ..transforms.stream_source import FollowFn
from ..transforms.tags import CHUNKS, NOT_AUCTIONS
from .runners import is_in_process, is_single_worker, new_pipeline, plain_failures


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
    chunks, rest = (
        pipeline
        | "Start" >> beam.Impulse()
        | "Readers" >> beam.FlatMap(_each_reader, readers).with_output_types(tuple[int, int])
        | "Follow"
        >> beam.ParDo(FollowFn(source, local_run)).with_outputs(NOT_AUCTIONS, main=CHUNKS)
    )
    chunks.element_type = beam.typehints.KV[str, bytes]
    clock = CarriedClock() if local_run else RunnerClock(step=WATERMARK_STEP)
    selected = chunks | "Select" >> beam.ParDo(SelectFn(source.settings, clock, local_run))
    _ = selected | "Write" >> beam.ParDo(SinkFn(destination, local_run))
    _ = rest | "Write rejected" >> beam.ParDo(SinkFn(destination, local_run))


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    def ask_to_stop(*_: object) -> None:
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
def _in_this_process(run: LocalRun) -> Iterator[str]:
    LOCAL_RUNS[key := uuid.uuid4().hex] = run
    try:
        with _stopping_on_signals(run.stop):
            yield key
    finally:
        LOCAL_RUNS.pop(key).snapshots.feed.close()


def check_runner(source: Source, readers: int, options: PipelineOptions) -> None:
    if readers > 1 and (is_in_process(options) or not is_kafka(source.address)):
        raise InputError("--readers needs Kafka and a remote runner")
    if is_in_process(options) and not is_single_worker(options):
        raise InputError("on the DirectRunner a stream has one worker, in memory")


def stream(
    source: Source,
    sink: Sink,
    bookmark: Json,
    destination: Destination,
    readers: int,
    options: PipelineOptions,
    show: Callable[[list[Selection]], None],
) -> Counter[str]:
    """Run until it is stopped. Gives its counters."""
    with ExitStack() as stack:
        local_run = None
        if is_in_process(options):
            local_run = stack.enter_context(
                _in_this_process(LocalRun(Snapshots(source, sink, bookmark), show))
            )
        else:
            options.view_as(StandardOptions).streaming = True  # type: ignore
            log.info("the job runs on the runner, and goes on there if this command is interrupted")
        build(pipeline := new_pipeline(options), source, destination, readers, local_run)
        with plain_failures(options):
            (result := pipeline.run()).wait_until_finish()
    totals = Counter[str]()
    for metric in result.metrics().query()["counters"]:
        totals[metric.key.metric.name] += metric.result
    return totals
