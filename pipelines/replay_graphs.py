"""A replay's two graphs: for a spool in this process, and for workers that read for themselves."""

import os
import uuid
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from ..connectors.receipt import Receipt
from ..connectors.spooled_learning import LOCAL_REPLAYS, SpooledLearning
from ..connectors.spooling import Logs
from ..connectors.storage import Storage
from ..engine.clocks import BatchClock
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..transforms.replay_sink import WriteFn
from ..transforms.replay_source import ReadFn
from ..transforms.selecting import SelectFn
from ..transforms.spooled_selecting import SpooledSelectFn, numbered_slices
from ..transforms.tags import CHUNKS, NOT_AUCTIONS
from .runners import beam_options, is_in_process, new_pipeline, plain_failures


def _run(pipeline: beam.Pipeline, options: PipelineOptions, storage: Storage, to: str) -> Receipt:
    with plain_failures(options):
        pipeline.run().wait_until_finish()
    try:
        return Receipt.read(storage, to)
    except FileNotFoundError:
        if is_in_process(options):
            raise
        raise InputError("the job left no results here; its workers must share --out") from None


def _sign(receipts: Any, storage: Storage, folder: str) -> None:
    _ = receipts | "Receipt" >> beam.Map(lambda receipt: receipt.write(storage, folder))


class SpooledGraph:
    """It can be built while the spool is still being filled."""

    def __init__(self, settings: Settings, storage: Storage, folder: str) -> None:
        self._options, self._name = beam_options(()), uuid.uuid4().hex
        self._pipeline, self._storage, self._folder = new_pipeline(self._options), storage, folder
        os.rmdir(self._pipeline.local_tempdir)  # Unused here, and a failure would leave it.
        slices: Any = self._pipeline | beam.Impulse() | beam.FlatMap(numbered_slices, self._name)
        slices.element_type = beam.typehints.KV[str, int]
        selected = slices | "Select" >> beam.ParDo(SpooledSelectFn(settings, self._name))
        _sign(selected | "Write" >> beam.ParDo(WriteFn(storage, folder)), storage, folder)

    def run(self, learning: SpooledLearning) -> Receipt:
        LOCAL_REPLAYS[self._name] = learning
        try:
            return _run(self._pipeline, self._options, self._storage, self._folder)
        finally:
            del LOCAL_REPLAYS[self._name]


def run_on_workers(
    logs: Logs, settings: Settings, options: PipelineOptions, folder: str
) -> Receipt:
    pipeline, (storage, pieces, reading) = new_pipeline(options), logs
    read = beam.ParDo(ReadFn(storage, reading)).with_outputs(NOT_AUCTIONS, main=CHUNKS)
    chunks, rest = pipeline | "Pieces" >> beam.Create(pieces, reshuffle=True) | "Read" >> read
    chunks.element_type = beam.typehints.KV[str, bytes]
    selected = chunks | "Select" >> beam.ParDo(SelectFn(settings, BatchClock()))
    receipts = (
        selected | "Write" >> beam.ParDo(WriteFn(storage, folder)),
        rest | "Write rejected" >> beam.ParDo(WriteFn(storage, folder)),
    ) | "Receipts" >> beam.Flatten()
    _sign(receipts | "Add up" >> beam.CombineGlobally(Receipt.total), storage, folder)
    return _run(pipeline, options, storage, folder)
