"""The real broker and the real Flink cluster of scripts/cluster.sh."""

import json
import os
import subprocess
import sys
import uuid
import zlib
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic
from support import avro_message

from ftbi.schemas.records import to_json
from ftbi.transforms.live.kafka_clients import Cluster

ROOT = Path(__file__).parents[1]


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

    def rest(self, path, body=None, method=None):
        request = Request(
            self.at["FLINK_REST"] + path, body and json.dumps(body).encode(), method=method
        )
        with build_opener(ProxyHandler({})).open(request) as response:
            return json.load(response)


class Topic:
    """A new topic, and the output topics of a stream that reads it."""

    def __init__(self, servers, partitions):
        self.name, self.config = (
            f"t{uuid.uuid4().hex[:8]}",
            {"bootstrap.servers": servers.at["KAFKA"]},
        )
        self.address = f"kafka://{servers.at['KAFKA']}/{self.name}"
        admin = AdminClient(self.config)
        admin.create_topics([NewTopic(self.name, partitions, 1)])[self.name].result()
        self.stream = "stream", "--from", self.address, "--to", self.address

    def send(self, rows, partitions):
        """Rows go to the partitions in turn, a third of them as Avro; bytes go as they are."""
        producer = Producer(self.config | {"enable.idempotence": True})
        for i, row in enumerate(rows):
            value = (to_json if i % 3 else avro_message)(row) if isinstance(row, dict) else row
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

    def position(self):
        return json.loads(zlib.decompress(self._messages("bookmark")[-1].value()))["position"]

    def used(self):
        return sum(lift["auctions"] for lift in self.output("lift"))
