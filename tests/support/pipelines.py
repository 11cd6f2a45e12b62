"""The public PTransforms in a user's own pipeline."""

from collections import defaultdict

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream

from ftbi import SelectAlgorithm, Settings, WriteResults
from ftbi.connectors.results.folder import latest_lifts
from tests.support.logs import records, unique_decisions

SEEN = defaultdict(list)


def remember(record, tag, stamp=beam.DoFn.TimestampParam):
    SEEN[tag].append(record)
    SEEN[f"{tag} times"].append(stamp.micros / 1e6)


def pipeline_for(source):
    streaming = isinstance(source, test_stream.TestStream)
    runner = "BundleBasedDirectRunner" if streaming else "FnApiRunner"
    return beam.Pipeline(runner, PipelineOptions([], streaming=streaming))


def collect(build, source=None):
    """The elements of each PCollection in the dict that `build` makes from a pipeline."""
    SEEN.clear()
    with pipeline_for(source) as pipeline:
        for tag, output in build(pipeline).items():
            _ = output | tag >> beam.Map(remember, tag)
    return SEEN.copy()


def run(source, transform):
    return collect(lambda pipeline: pipeline | source | transform, source)


def writing(source, folder, settings=None, as_rows=False):
    settings = settings or Settings()
    with pipeline_for(source) as pipeline:
        results = pipeline | source | SelectAlgorithm(settings, as_rows=as_rows)
        _ = results | WriteResults(folder, settings)


def stamped(rows):
    return [beam.window.TimestampedValue(row, row["timestamp"].timestamp()) for row in rows]


def assert_equals_replay(seen, folder):
    assert latest_lifts(seen["lift"]) == latest_lifts(records(folder, "lift"))
    assert unique_decisions(seen["decisions"]) == unique_decisions(records(folder, "decisions"))
    assert len(seen["decisions"]) == len(records(folder, "decisions"))
