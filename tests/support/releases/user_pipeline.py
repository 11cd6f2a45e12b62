"""A user's own streaming job around the public PTransform: `user_pipeline.py DIR BEAM_OPTION...`.

It tails DIR/auctions.jsonl, and appends each output to DIR/<output>.jsonl. It uses only public
names, so any release can run it. Stored savepoints depend on its labels and on their order.
"""

import json
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.utils.timestamp import Timestamp

from ftbi import SelectAlgorithm, Settings

SETTINGS = Settings(policy="forecast", delay=timedelta(minutes=20))


class Lines(RestrictionProvider, WatermarkEstimatorProvider):
    def initial_restriction(self, element):
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, element, restriction):
        return 1

    def initial_estimator_state(self, element, restriction):
        return Timestamp(0)

    def create_watermark_estimator(self, estimator_state):
        return ManualWatermarkEstimator(estimator_state)


class TailFn(beam.DoFn):
    def __init__(self, path):
        self._path = path

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        _,
        tracker=beam.DoFn.RestrictionParam(Lines()),  # noqa: B008
        estimator=beam.DoFn.WatermarkEstimatorParam(Lines()),  # noqa: B008
    ):
        time.sleep(0.2)
        lines = Path(self._path).read_text().splitlines()
        for number in range(tracker.current_restriction().start, len(lines)):
            if not tracker.try_claim(number):
                return
            row = json.loads(lines[number])
            sent = Timestamp.from_utc_datetime(datetime.fromisoformat(row["timestamp"]))
            estimator.set_watermark(now := max(sent, estimator.current_watermark()))
            yield beam.window.TimestampedValue(row, now)
        tracker.defer_remainder()


def append(record, path):
    with open(path, "ab", buffering=0) as stream:
        stream.write(json.dumps(record, default=str).encode() + b"\n")


if __name__ == "__main__":
    folder = sys.argv[1]
    with beam.Pipeline(options=PipelineOptions(sys.argv[2:], streaming=True)) as pipeline:
        auctions = (
            pipeline | beam.Impulse() | "Tail" >> beam.ParDo(TailFn(f"{folder}/auctions.jsonl"))
        )
        auctions.is_bounded = False
        for name, output in (auctions | SelectAlgorithm(SETTINGS, timedelta(hours=1))).items():
            _ = output | name >> beam.Map(append, f"{folder}/{name}.jsonl")
