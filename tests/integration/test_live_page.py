"""The page of `ftbi serve` in Chromium, on a stream from Kafka to Kafka."""

import json

import pytest

from tests.support.logs import save
from tests.support.pages import assert_follows_results
from tests.support.services.cluster import Topic
from tests.support.serving import serving
from tests.support.simulations.closed_loop import model
from tests.support.streaming import running

pytestmark = pytest.mark.cluster


def test_the_live_page_follows_kafka(servers, browser, tmp_path):
    topic, models = Topic(servers, 1), save(tmp_path / "models.json", json.dumps(model()))
    with (
        running(*topic.stream, "--lateness=0") as stream,
        serving(topic.address, "--models", models, "--published", tmp_path / "floors") as server,
    ):
        assert_follows_results(browser, server, stream, lambda rows: topic.send(rows, [0]))
