"""The stream's graph, and running it in this process or on a cluster."""

from collections import Counter
from contextlib import nullcontext
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from ..connectors.kafka.clients import is_kafka
from ..connectors.polling import WATERMARK_STEP
from ..connectors.source import Source
from ..connectors.status import expect_statuses
from ..monitoring.logs import log
from ..monitoring.shutdown import shutdown_on_signals
from ..runtime.migrations.position import migrate_bookmark
from ..runtime.triggers import punctuated_trigger, watermark_trigger
from ..schemas.errors import InputError
from ..schemas.records import Json
from ..transforms.select_fn import SelectFn
from ..transforms.stream_sink import (
    Destination,
    OnSelections,
    WriteAndCheckpointFn,
    WriteAndPublishFn,
    WriteStreamFn,
)
from ..transforms.stream_source import ReadUnboundedFn, RestoreAndReadFn
from ..transforms.tags import CHUNKS, NOT_AUCTIONS
from .runners import is_in_process, is_single_worker, new_pipeline, run, runner_context


def _each_reader(_: bytes, readers: int) -> list[tuple[int, int]]:
    return [(index, readers) for index in range(readers)]


def _build(
    pipeline: beam.Pipeline, readers: int, read: ReadUnboundedFn, select: SelectFn, write: beam.DoFn
) -> Any:
    """Returns the source's rejected rows.

    Savepoints find Select by its label and its place in the graph: change nothing up to it.
    """
    chunks, rejected = (
        pipeline
        | "Start" >> beam.Impulse()
        | "Readers" >> beam.FlatMap(_each_reader, readers).with_output_types(tuple[int, int])
        | "Follow" >> beam.ParDo(read).with_outputs(NOT_AUCTIONS, main=CHUNKS)
    )
    chunks.element_type = beam.typehints.KV[str, bytes]
    _ = chunks | "Select" >> beam.ParDo(select) | "Write" >> beam.ParDo(write)
    return rejected


def build_for_cluster(
    pipeline: beam.Pipeline, source: Source, destination: Destination, readers: int
) -> None:
    select = SelectFn(source.settings, watermark_trigger(source.settings, step=WATERMARK_STEP))
    read, write = ReadUnboundedFn(source), WriteAndPublishFn(destination)
    rejected = _build(pipeline, readers, read, select, write)
    _ = rejected | "Write rejected" >> beam.ParDo(WriteStreamFn(destination))


def build_in_process(
    pipeline: beam.Pipeline,
    source: Source,
    destination: Destination,
    bookmark: Json,
    show: OnSelections,
) -> None:
    """The source's rejected rows travel with the chunks, so that a checkpoint covers them."""
    bookmark = migrate_bookmark(bookmark)
    read = RestoreAndReadFn(source, bookmark, destination.open)
    select = SelectFn(source.settings, punctuated_trigger(source.settings), emit_changes=True)
    _build(pipeline, 1, read, select, WriteAndCheckpointFn(destination, bookmark, show))


def check_runner(source: Source, readers: int, options: PipelineOptions) -> None:
    if readers > 1 and (is_in_process(options) or not is_kafka(source.address)):
        raise InputError("--readers needs Kafka and a remote runner")
    if is_in_process(options) and not is_single_worker(options):
        raise InputError("on the DirectRunner a stream has one worker, in memory")


def stream(
    source: Source,
    destination: Destination,
    bookmark: Json,
    readers: int,
    options: PipelineOptions,
    show: OnSelections,
) -> Counter[str]:
    """Run until it is stopped. Returns the pipeline's counters."""
    expect_statuses(destination.open(), readers)
    if local := is_in_process(options):
        build_in_process(pipeline := new_pipeline(options), source, destination, bookmark, show)
    else:
        options.view_as(StandardOptions).streaming = True  # type: ignore
        log.info("the job runs on the runner, and goes on there if this command is interrupted")
        build_for_cluster(pipeline := new_pipeline(options), source, destination, readers)
    with shutdown_on_signals() if local else nullcontext(), runner_context(options):
        result = run(pipeline)
    if destination.floors and not local:  # The job's publisher may have stopped before its writers.
        with destination.floors.in_background(destination.results()):
            pass
    totals = Counter[str]()
    for metric in result.metrics().query()["counters"]:
        totals[metric.key.metric.name] += metric.result
    return totals
