"""The replay's graph: read, select, write."""

import os
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import repeat
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ..connectors.files.parallel_read import Logs
from ..connectors.results.writer import WriteResult, result_path
from ..kernels.cores import CORES
from ..runtime.elements import Element, encode
from ..runtime.external_sort import ExternalSorter
from ..runtime.spill import ChunkList
from ..runtime.triggers import BatchTrigger, SortedTrigger, Trigger
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..transforms.replay_sink import WriteFn
from ..transforms.replay_source import ReadFn
from ..transforms.select_fn import SelectFn
from ..transforms.tags import CHUNKS, NOT_AUCTIONS
from .runners import beam_options, is_in_process, new_pipeline, run, runner_context


def _select_and_write(chunks: Any, settings: Settings, trigger: Trigger, folder: str) -> Any:
    chunks.element_type = beam.typehints.KV[str, bytes]
    return (
        chunks
        | "Select" >> beam.ParDo(SelectFn(settings, trigger))
        | "Write" >> beam.ParDo(WriteFn(folder, settings))
    )


def _commit(results: Any, path: str) -> None:
    total = results | "Add up" >> beam.CombineGlobally(WriteResult.total).without_defaults()
    _ = total | "Commit" >> beam.Map(WriteResult.save, path)


def _elements_of(shard: ChunkList) -> list[Element]:
    return [encode(publisher, chunk) for publisher, chunk in shard.read()]


def _shard_pipeline(
    shard: ChunkList, settings: Settings, folder: str, result: str
) -> beam.Pipeline:
    pipeline = new_pipeline(beam_options(()))
    os.rmdir(pipeline.local_tempdir)  # Unused here, and a failure would leave it behind.
    chunks = pipeline | beam.Create([shard]) | "Sorted" >> beam.FlatMap(_elements_of)
    _commit(_select_and_write(chunks, settings, SortedTrigger(), folder), result)
    return pipeline


def run_sorted(sorter: ExternalSorter, settings: Settings, folder: str) -> WriteResult:
    """In this process, whose runner would hold a shuffle in memory, and so gets sorted chunks.

    That runner gives a stateful step one thread. So a large log is divided into shards of
    publishers, each with its own pipeline, and one of those runs on each core at a time.
    """
    shards = sorter.finish(CORES)
    results = [result_path(folder, n) for n in range(len(shards))]
    pipelines = [*map(_shard_pipeline, shards, repeat(settings), repeat(folder), results)]
    with runner_context(beam_options(())), ThreadPoolExecutor(CORES) as threads:
        try:
            for finished in as_completed([threads.submit(run, each) for each in pipelines]):
                finished.result()
        except BaseException:
            sorter.abort()  # A running pipeline cannot be cancelled, but it fails without its rows.
            raise
    return WriteResult.total(map(WriteResult.load, results))


def run_on_workers(
    logs: Logs, settings: Settings, options: PipelineOptions, folder: str
) -> WriteResult:
    """The workers read the logs, and the runner groups their rows."""
    pipeline = new_pipeline(options)
    read = beam.ParDo(ReadFn(logs.reading)).with_outputs(NOT_AUCTIONS, main=CHUNKS)
    chunks, rest = pipeline | "Pieces" >> beam.Create(logs.pieces, reshuffle=True) | "Read" >> read
    results = (
        _select_and_write(chunks, settings, BatchTrigger(), folder),
        rest | "Write rejected" >> beam.ParDo(WriteFn(folder, settings)),
    )
    _commit(results | "Results" >> beam.Flatten(), result_path(folder))
    with runner_context(options):
        run(pipeline)
    try:
        return WriteResult.load(result_path(folder))
    except FileNotFoundError:
        if is_in_process(options):
            raise
        raise InputError("the job left no results here; its workers must share --out") from None
