"""The source under Beam's own invoker, with a runner that asks for a checkpoint on a timer."""

import threading

import pytest
from apache_beam.pvalue import TaggedOutput
from apache_beam.runners.common import DoFnContext, DoFnInvoker, DoFnSignature, OutputHandler
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from ftbi import Settings
from ftbi.connectors import polling
from ftbi.connectors.files import reader as folder_reader
from ftbi.connectors.source import Source, SourceReader
from ftbi.engine.rows import Rows
from ftbi.formats.options import ReadOptions
from ftbi.runtime.elements import decode
from ftbi.schemas.chunks import Chunk
from ftbi.schemas.times import to_micros
from ftbi.transforms.stream_source import ReadUnboundedFn
from tests.support.logs import write_csv
from tests.support.streaming import in_order


class Runner(OutputHandler):
    """It commits a bundle's outputs, and goes on from the one residual that the bundle left."""

    def __init__(self, fn, splits_while):
        self.fn, self.splits_while, self.outputs = fn, splits_while, []
        self.restriction, self.watermark = "{}", MIN_TIMESTAMP
        self.invoker = DoFnInvoker.create_invoker(
            DoFnSignature(fn), self, DoFnContext("read"), [], [], {}, process_invocation=True
        )

    def checkpoint(self, phase):
        """As if the timer fired in a phase that is slow."""

        def split():
            self.residuals += (self.invoker.try_split(0) or ([], []))[1]

        if phase in self.splits_while:
            (timer := threading.Timer(0, split)).start()
            timer.join()

    def handle_process_outputs(self, windowed_input_element, results, watermark_estimator=None):
        self.checkpoint("starting")
        for output in results:
            self.outputs.append(output)
            self.checkpoint("emitting")
        self.checkpoint("finishing")

    def run_bundle(self):
        self.residuals, element = [], GlobalWindows.windowed_value((0, 1))
        deferred = self.invoker.invoke_process(element, self.restriction, self.watermark)
        (residual,) = self.residuals + deferred
        (_, (self.restriction, self.watermark)), _ = residual.residual_value.value


@pytest.mark.parametrize("phase", ["starting", "reading", "emitting", "finishing"])
def test_a_checkpoint_in_every_bundle_loses_no_row_and_holds_nothing_up(
    tmp_path, monkeypatch, phase
):
    monkeypatch.setattr(folder_reader, "_POLL_SECONDS", 0)
    monkeypatch.setattr(polling, "_MAX_LINGER_SECONDS", 0)
    source = Source(address=str(tmp_path), reading=ReadOptions.of(Settings()))
    runner, rows, poll = Runner(ReadUnboundedFn(source), [phase]), in_order(90), SourceReader.poll

    def slow_poll(*arguments):
        runner.checkpoint("reading")
        return poll(*arguments)

    monkeypatch.setattr(SourceReader, "poll", slow_poll)
    for start in (0, 30, 60):
        bad = rows[start] | {"revenue_a1": "bad"}
        write_csv(tmp_path / f"{start}.csv", [*rows[start : start + 30], bad])
        for _ in range(2):  # A file is read when two listings agree.
            runner.run_bundle()
        assert runner.watermark.micros >= to_micros(rows[start + 15]["timestamp"])
    runner.fn.teardown()
    rejected = [output for output in runner.outputs if isinstance(output, TaggedOutput)]
    sent = [decode(output.value[1]) for output in runner.outputs if output not in rejected]
    packed = b"".join(chunk.rows for chunk in sent if isinstance(chunk, Chunk))
    times = sorted(Rows.of({"p": packed}, Settings()).timestamps)
    assert (times, len(rejected)) == ([to_micros(row["timestamp"]) for row in rows], 3)
