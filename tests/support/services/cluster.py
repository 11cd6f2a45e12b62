"""The real broker and the real Flink cluster of scripts/cluster.sh."""

import json
import os
import subprocess
import sys
import uuid
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from ftbi.connectors.kafka.clients import Cluster
from ftbi.connectors.kafka.topic import Topic as Described
from ftbi.connectors.results.folder import latest_lifts
from ftbi.schemas.records import defaults, to_json
from tests.support.logs import HEADER, assert_same_lifts, avro_message, records, unique_decisions

ROOT = Path(__file__).parents[3]


class Servers:
    def __init__(self, home):
        self.home = home
        self._environment = {"FTBI_CLUSTER_PORT": "19190", **os.environ} | {
            "FTBI_CLUSTER_HOME": str(home),
            "FTBI_WORKER_PYTHON": sys.executable,
        }
        self.at = dict(line.split("=", 1) for line in self.run("env").splitlines())

    def run(self, *arguments):
        command = [ROOT / "scripts/cluster.sh", *arguments]
        return subprocess.check_output(command, env=self._environment, text=True)

    def flink(self, *more):
        return (
            "--runner=PortableRunner",
            f"--job_endpoint={self.at['JOB_ENDPOINT']}",
            f"--artifact_endpoint={self.at['ARTIFACT_ENDPOINT']}",
            "--environment_type=EXTERNAL",
            f"--environment_config={self.at['WORKER_POOL']}",
            "--parallelism=2",
            *more,
        )

    def job(self):
        return next(job["id"] for job in self.rest("/jobs")["jobs"] if job["status"] == "RUNNING")

    def rest(self, path, body=None, method=None):
        request = Request(
            self.at["FLINK_REST"] + path, body and json.dumps(body).encode(), method=method
        )
        with build_opener(ProxyHandler({})).open(request) as response:
            return json.load(response)


class Topic:
    """A new topic, and the output topics of a stream that reads it."""

    def __init__(self, servers, partitions, name=None):
        self.name, self.config = (
            name or f"t{uuid.uuid4().hex[:8]}",
            {"bootstrap.servers": servers.at["KAFKA"]},
        )
        self.address = f"kafka://{servers.at['KAFKA']}/{self.name}"
        self.admin, self.partitions = AdminClient(self.config), partitions
        self.create()
        self.stream = "stream", "--from", self.address, "--to", self.address

    def create(self):
        self.admin.create_topics([NewTopic(self.name, self.partitions, 1)])[self.name].result()

    def identity(self):
        return Described(Cluster(self.address, None), 30).describe().identity

    def send(self, rows, partitions, producer=None):
        """Rows go to the partitions in turn, a third of the plain ones as Avro."""
        if producer is None:
            producer = Producer(self.config | {"enable.idempotence": True})
        for i, row in enumerate(rows):
            value = row
            if isinstance(row, dict):
                value = (to_json if i % 3 or ",".join(row) != HEADER else avro_message)(row)
            producer.produce(self.name, value, partition=partitions[i % len(partitions)])
        assert producer.flush(60) == 0

    def _messages(self, tag):
        cluster = Cluster(self.address, None)
        partitions = cluster.topics(cluster.admin()).get(f"{self.name}.{tag}", [])
        return cluster.read(f"{self.name}.{tag}", partitions) if partitions else []

    def output(self, tag):
        """The last record of each key, as compaction would leave it."""
        return list({m.key(): json.loads(m.value()) for m in self._messages(tag)}.values())

    def history(self, tag):
        return [json.loads(message.value()) for message in self._messages(tag)]

    def used(self):
        return sum(lift["auctions"] for lift in self.output("lift"))


def assert_topics_equal(topic, replayed, upgraded=False):
    def as_json(found):
        return json.loads(to_json(found))

    lifts, decisions = (
        [r for r in topic.output(tag) if r["publisher"] != "later"] for tag in ("lift", "decisions")
    )
    lifts = [defaults("lift") | lift for lift in lifts]
    assert_same_lifts(
        latest_lifts(lifts), as_json(latest_lifts(records(replayed, "lift"))), upgraded
    )
    assert unique_decisions(decisions) == unique_decisions(as_json(records(replayed, "decisions")))
    selected = {lift["publisher"]: lift["selected"] for lift in latest_lifts(lifts)}
    assert {
        s["publisher"]: s["algorithm"] for s in topic.output("selection")
    }.items() >= selected.items()
