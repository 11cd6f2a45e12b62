"""The public PTransform that writes an output folder."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from ..connectors.kafka.clients import is_kafka
from ..connectors.results.money_unit import unit_fields
from ..connectors.results.replay_folder import ReplayFolder
from ..connectors.results.writer import WriteResult
from ..connectors.storage import absolute
from ..formats.read_stats import ReadStats
from ..schemas.errors import InputError
from ..schemas.outputs import (
    DECISIONS,
    KINDS,
    LIFT,
    REJECTED,
    SELECTION,
    Decisions,
    Lifts,
    Output,
    Rejections,
    Selections,
)
from ..schemas.settings import Settings
from .provenance import provenances_of
from .replay_sink import WriteOutputs
from .row_types import to_record
from .stream_sink import Destination, WriteStreamFn

_SOURCE = "WriteResults"
"""In place of a stream's --from."""
_OUTPUTS: dict[str, Callable[[list[Any]], Output]] = {
    DECISIONS: Decisions.of,
    LIFT: Lifts.of,
    SELECTION: Selections,
    REJECTED: Rejections,
}


def _to_output(element: Any, kind: str) -> Output:
    return _OUTPUTS[kind]([to_record(element, kind)])


def _prepare(_: object, address: str) -> None:
    with (folder := ReplayFolder(address)).lock():
        folder.prepare()


def _publish(
    _: object, address: str, settings: Settings, results: list[WriteResult], *read: ReadStats
) -> str:
    stats = ReadStats.total(read)
    stats.raise_if_unusable()
    fields = {"settings": settings.to_json(), **unit_fields(stats, settings)}
    with (folder := ReplayFolder(address)).lock():
        folder.publish(WriteResult.total(results).files, fields)
        folder.discard_staging()
    return address


def _take_over(_: object, address: str, settings: Settings) -> str:
    config = {"settings": settings.to_json(), "source": _SOURCE, "currency": settings.currency}
    with (sink := Destination(address).open()).lock():
        before = sink.load_bookmark() or config
        if before["source"] != _SOURCE or Settings.from_json(before["settings"]) != settings:
            raise InputError(f"{address} holds another stream's results; choose another folder")
        owner = sink.take_over(config)
        sink.save_bookmark(config | {"owner": owner})
    return owner


class _WriteAsOwnerFn(WriteStreamFn):
    def process(self, element: Any, owner: str) -> None:  # type: ignore[override]
        self._to = replace(self._to, owner=owner)
        super().process(element)


class WriteResults(beam.PTransform):
    """Write SelectAlgorithm's results, as dicts or as rows, to a folder that `ftbi report` reads.

    The folder is on a disk that every worker sees, or in a bucket. Bounded results appear when all
    are written, as a replay's do. Unbounded ones are written as they come, as a stream's are.
    """

    def __init__(self, folder: str | os.PathLike[str], settings: Settings | None = None) -> None:
        super().__init__()
        if is_kafka(address := os.fspath(folder)) or not address:
            raise InputError(f"WriteResults writes to a folder or a bucket; got {address!r}")
        self._address, self._settings = absolute(address), settings or Settings()

    def expand(self, input_or_inputs: Any) -> Any:
        results, address, settings = input_or_inputs, self._address, self._settings
        if not isinstance(results, Mapping) or {*results} != {*KINDS}:
            raise InputError(f"WriteResults takes SelectAlgorithm's results: {', '.join(KINDS)}")
        provenances = provenances_of(results[LIFT])
        for difference in filter(None, (p.settings.difference(settings) for p in provenances)):
            raise InputError(
                "WriteResults needs the same Settings as SelectAlgorithm, which has "
                f"{difference[0].replace('--', '')}, not {difference[1].replace('--', '')}"
            )
        outputs = tuple(
            results[kind] | f"Encode {kind}" >> beam.Map(_to_output, kind) for kind in KINDS
        )
        once = outputs[0].pipeline | "Once" >> beam.Create([None])
        if not results[LIFT].is_bounded:
            owner = once | "Take over" >> beam.Map(_take_over, address, settings)
            write = beam.ParDo(_WriteAsOwnerFn(Destination(address)), AsSingleton(owner))
            return outputs | beam.Flatten() | "Write" >> write
        prepared = once | "Prepare" >> beam.Map(_prepare, address)
        written: Any = outputs | WriteOutputs(ReplayFolder(address).staging, AsSingleton(prepared))
        read = (AsSingleton(provenance.read_stats) for provenance in provenances)
        return prepared | "Publish" >> beam.Map(_publish, address, settings, AsList(written), *read)
