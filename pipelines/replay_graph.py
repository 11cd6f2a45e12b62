"""The replay's graph: read, select, write."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import starmap
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ..connectors.files.parallel_read import Logs
from ..connectors.results.learned import learned_states
from ..connectors.results.lineage import Lineage
from ..connectors.results.writer import WriteResult, result_path
from ..kernels.cores import CORES
from ..runtime.elements import Element, encode
from ..runtime.replay.batch_run import BatchRun
from ..runtime.replay.spill import ChunkList
from ..runtime.triggers import BatchTrigger, SortedTrigger, Trigger
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..transforms.replay_sink import WriteOutputs
from ..transforms.replay_source import ReadFn
from ..transforms.select_fn import SelectFn
from ..transforms.tags import CHUNKS, NOT_AUCTIONS
from .runners import beam_options, is_in_process, new_pipeline, run, runner_context


def _select(chunks: Any, settings: Settings, trigger: Trigger) -> Any:
    chunks.element_type = beam.typehints.KV[str, bytes]
    return chunks | "Select" >> beam.ParDo(SelectFn(settings, trigger))


def _write(outputs: tuple[Any, ...], folder: str, path: str) -> None:
    _ = outputs | "Write" >> WriteOutputs(folder) | "Commit" >> beam.Map(WriteResult.save, path)


def _elements_of(shard: ChunkList) -> Iterator[Element]:
    for publisher, chunk in shard.read():
        if learned := chunk.read_learned():
            yield encode(publisher, learned)
        yield encode(publisher, chunk)


def _learned_elements(lineage: Lineage) -> Iterator[Element]:
    return starmap(encode, learned_states(lineage))


def run_sorted(
    shards: list[ChunkList],
    abort: Callable[[], None],
    settings: Settings,
    batch: BatchRun,
    folder: str,
) -> WriteResult:
    """In this process, whose runner would hold a shuffle in memory, and so gets sorted chunks.

    That runner gives a stateful step one thread. So a large log is divided into shards of
    publishers, each with its own pipeline, and one of those runs on each core at a time.
    """

    def pipeline_for(shard: ChunkList, result: str) -> beam.Pipeline:
        pipeline = new_pipeline(beam_options(()))
        os.rmdir(pipeline.local_tempdir)  # Unused here, and a failure would leave it behind.
        chunks = pipeline | beam.Create([shard]) | "Sorted" >> beam.FlatMap(_elements_of)
        _write((_select(chunks, settings, SortedTrigger(batch)),), folder, result)
        return pipeline

    results = [result_path(folder, n) for n in range(len(shards))]
    pipelines = [*map(pipeline_for, shards, results)]
    with runner_context(beam_options(())), ThreadPoolExecutor(CORES) as threads:
        try:
            for finished in as_completed([threads.submit(run, each) for each in pipelines]):
                finished.result()
        except BaseException:
            abort()  # A running pipeline cannot be cancelled, but it fails without its rows.
            raise
    return WriteResult.total(map(WriteResult.load, results))


def run_on_workers(
    logs: Logs,
    lineage: Lineage | None,
    settings: Settings,
    batch: BatchRun,
    options: PipelineOptions,
    folder: str,
) -> WriteResult:
    """The workers read the logs and any earlier state, and the runner groups them by publisher."""
    pipeline = new_pipeline(options)
    read = beam.ParDo(ReadFn(logs.reading)).with_outputs(NOT_AUCTIONS, main=CHUNKS)
    chunks, rest = pipeline | "Pieces" >> beam.Create(logs.pieces, reshuffle=True) | "Read" >> read
    if lineage:
        learned = pipeline | "Earlier" >> beam.Create([lineage]) | beam.FlatMap(_learned_elements)
        chunks.element_type = learned.element_type = beam.typehints.KV[str, bytes]
        chunks = (chunks, learned) | "With state" >> beam.Flatten()
    _write((_select(chunks, settings, BatchTrigger(batch)), rest), folder, result_path(folder))
    with runner_context(options):
        run(pipeline)
    try:
        return WriteResult.load(result_path(folder))
    except FileNotFoundError:
        if is_in_process(options):
            raise
        raise InputError("the job left no results here; its workers must share --out") from None
