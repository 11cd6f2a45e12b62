"""A stream on Flink and several hosts, through seeded kills, partitions, delay and rescaling.

    export FTBI_CLUSTER_HOSTS=2
    scripts/cluster.sh start
    scripts/cluster.sh on jobmanager python benchmarks/hosts.py --seed 0
    scripts/cluster.sh stop

It fails unless the table and the selections are a replay's, each row is counted once, and no
selection is written after a newer one.
"""

import argparse
import json
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from threading import Event, Thread
from typing import Any, TypeVar
from urllib.request import ProxyHandler, Request, build_opener

import pyarrow as pa
import pyarrow.parquet as pq
from chaos import BAD, PACE, PATIENT
from confluent_kafka import Producer
from stream import AT, FLINK, KAFKA, LONG_AGO, PARTITIONS, SCRIPT, Traffic, consumer_of
from support.measure import FTBI, cost_of

from ftbi.connectors.addresses import open_selections
from ftbi.connectors.results.folder import Run

LATENESS, OPTIONS = 3600, ("--delay", "1h")
STEADY = [f"steady-{n}" for n in range(12)]
TASKMANAGERS = "taskmanager-1", "taskmanager-2"
BRIEF, LONG, TIME_LIMIT = 10, 45, 300
"""Seconds: within the heartbeat timeout, beyond it, and the longest wait for anything."""
Found = TypeVar("Found")


def cluster(*words: str) -> None:
    subprocess.run([SCRIPT, *words], check=True)


def rest(path: str, body: object = None, method: str | None = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    request = Request(AT["FLINK_REST"] + path, data, method=method)
    with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
        return json.load(response)


def until(what: str, probe: Callable[[], Found | None], every: float = 0.3) -> Found:
    deadline = time.monotonic() + TIME_LIMIT
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise SystemExit(f"waited {TIME_LIMIT} s for {what}")
        time.sleep(every)
    return found


class LiveTraffic(Thread):
    """Auctions out of order within the lateness, with duplicates, bad messages and stragglers.

    A straggler is beyond the lateness, so it may be used or rejected, but not both. One partition
    is idle for two thirds of the time. Every 2 s a publisher stops for good, so that nothing would
    replace a stale selection of its own.
    """

    def __init__(self, seed: int, per_second: int) -> None:
        super().__init__(daemon=True)
        self.topic, self.done, self.began = Traffic(0).topic, Event(), time.time()
        self.rows: list[dict[str, Any]] = []
        self.sent = Counter[str]()
        self._rng, self._count = random.Random(seed), per_second // 10
        self._producer = Producer(KAFKA | PATIENT)

    def event_time(self) -> float:
        return LONG_AGO + (time.time() - self.began) * PACE

    def _row(self, publisher: str, seconds: float, name: str) -> dict[str, Any]:
        amounts = {f"revenue_a{k}": round(self._rng.lognormvariate(-0.5, 0.6), 6) for k in (1, 2)}
        return {
            "publisher": publisher,
            "timestamp": int(seconds * 1e6),
            "auction_id": name,
        } | amounts

    def _tick(self, tick: int) -> None:
        rng, now = self._rng, LONG_AGO + tick / 10 * PACE
        publishers = STEADY + [f"brief-{tick // 20 + n}" for n in range(4)]

        def send(kind: str, value: bytes) -> None:
            self.sent[kind] += 1
            partition = rng.randrange(PARTITIONS - (tick % 300 >= 100))
            self._producer.produce(self.topic, value, partition=partition)

        for n in range(self._count):
            row = self._row(rng.choice(publishers), now - rng.random() * LATENESS, f"{tick}-{n}")
            self.rows.append(row)
            for kind in ("auction", "duplicate")[: 1 + (rng.random() < 0.01)]:
                send(kind, json.dumps(row).encode())
        if tick % 10 == 9:
            send("malformed", BAD[tick // 10 % len(BAD)])
            row = self._row(rng.choice(STEADY), now - rng.uniform(1, 3) * LATENESS, f"late-{tick}")
            self.rows.append(row)
            send("auction", json.dumps(row).encode())

    def run(self) -> None:
        tick = 0
        while not self.done.wait(max(0, self.began + tick / 10 - time.time())):
            self._tick(tick)
            self._producer.poll(0)
            tick += 1
        # These take the watermark past the rest. They stay buffered, so they are never counted.
        last = json.dumps(self._row("last", self.event_time() + 2 * 86400, "last")).encode()
        for _ in range(TIME_LIMIT):
            for partition in range(PARTITIONS):
                self._producer.produce(self.topic, last, partition=partition)
            self._producer.flush(10)
            time.sleep(1)


class SelectionWatcher(Thread):
    def __init__(self, topic: str) -> None:
        super().__init__(daemon=True)
        self._topic, self.went_back = topic, set[str]()
        self.newest: dict[str, float] = {}

    def run(self) -> None:
        consumer = consumer_of(f"{self._topic}.selection")
        while True:
            for message in consumer.consume(1000, 0.5):
                selection = json.loads(message.value() or b"")
                name, at = selection["publisher"], datetime.fromisoformat(selection["timestamp"])
                if at.timestamp() < self.newest.get(name, 0):
                    self.went_back.add(name)
                self.newest[name] = max(at.timestamp(), self.newest.get(name, 0))

    def reached(self, seconds: float) -> bool:
        return all(self.newest.get(name, 0) >= seconds for name in STEADY)


class Job:
    def __init__(self, topic: str) -> None:
        self.address = f"kafka://{AT['KAFKA']}/{topic}"
        self.submit(2)

    def submit(self, parallelism: int, *more: str) -> None:
        command = [*FTBI, "stream", "--from", self.address, "--to", self.address, *OPTIONS]
        command += [f"--lateness={LATENESS}s", *FLINK, "--max_parallelism=128", *more]
        # These replace FLINK's own.
        command += [f"--parallelism={parallelism}", "--sdk_worker_parallelism=2"]
        before = {job["id"] for job in rest("/jobs")["jobs"]}
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                new = until("a job", lambda: {job["id"] for job in rest("/jobs")["jobs"]} - before)
            finally:
                process.kill()  # The job does not need it.
        self.id, self.parallelism = new.pop(), parallelism
        until("the job to run", lambda: self.rest("")["state"] == "RUNNING")

    def rest(self, path: str, body: object = None, method: str | None = None) -> Any:
        return rest(f"/jobs/{self.id}{path}", body, method)

    def restarts(self) -> tuple[str, int]:
        history = self.rest("/exceptions?maxExceptions=100")["exceptionHistory"]
        return self.id, len(history["entries"])

    def hosts(self) -> list[str]:
        tasks = self.rest(f"/vertices/{self.rest('')['vertices'][-1]['id']}")["subtasks"]
        return sorted({task["taskmanager-id"].partition(".")[0] for task in tasks})

    def next_checkpoint(self) -> Any:
        def latest() -> Any:
            found = self.rest("/checkpoints")["latest"]["completed"]
            return found if found and found["trigger_timestamp"] > asked else None

        asked = time.time() * 1000
        return until("a checkpoint", latest, 1)


# Each fault returns the time from which its recovery is measured, or None for now.
def kill(job: Job, host: str) -> float:
    began = time.time()
    cluster("kill-taskmanager", host)
    return began


def partition(others: tuple[str, ...], seconds: int, job: Job, host: str) -> None:
    for other in others:
        cluster("partition", host, other)
    time.sleep(seconds)
    cluster("heal")


def isolate(job: Job, host: str) -> None:
    """Its writes are stuck while the job moves on without it, and could arrive afterwards."""
    others = "kafka", "jobmanager", *(other for other in TASKMANAGERS if other != host)
    partition(others, LONG, job, host)


def delay(job: Job, host: str) -> None:
    cluster("delay", host, "100+20")
    time.sleep(LONG)
    cluster("heal")


def rescale(job: Job, host: str) -> float:
    began, request = time.time(), job.rest("/stop", {"drain": False})["request-id"]
    done = until("a savepoint", lambda: job.rest(f"/savepoints/{request}").get("operation"))
    job.submit(4 if job.parallelism == 2 else 2, f"--savepoint_path={done['location']}")
    return began


def lose_flink(job: Job, host: str) -> float:
    began = time.time()
    cluster("stop", "flink")
    cluster("start", "flink")
    retained = Path(AT["CHECKPOINTS"], job.id).glob("chk-*/_metadata")
    newest = max(retained, key=lambda path: int(path.parent.name.removeprefix("chk-")))
    job.submit(job.parallelism, f"--savepoint_path={newest.parent}")
    return began


FAULTS: dict[str, Callable[[Job, str], float | None]] = {
    "none": lambda job, host: None,
    "kill": kill,
    "jobmanager-brief": partial(partition, ("jobmanager",), BRIEF),
    "jobmanager-long": partial(partition, ("jobmanager",), LONG),
    "kafka-brief": partial(partition, ("kafka",), BRIEF),
    "kafka-long": partial(partition, ("kafka",), LONG),
    "isolate": isolate,
    "delay": delay,
    "rescale": rescale,
    "lose-flink": lose_flink,
}


def differences(traffic: LiveTraffic, address: str, work: Path) -> list[str]:
    def counted() -> dict[str, int]:
        cost_of(*FTBI, "report", address, "--out", work / "streamed")
        return json.loads((work / "streamed/run.json").read_text())["rows"]

    sent, rows = traffic.sent, {}
    with suppress(SystemExit):  # Missing rows are reported below.
        until("the last rows", lambda: rows.update(counted()) or rows["read"] >= sent.total(), 3)
    consumer, late = consumer_of(f"{traffic.topic}.rejected"), set[str]()
    while messages := consumer.consume(10_000, 3):
        records = (json.loads(message.value() or b"") for message in messages)
        for row in (record["row"] for record in records if record["reason"] == "late"):
            late.add((json.loads(row) if isinstance(row, str) else row)["auction_id"])
    kept = [row for row in traffic.rows if row["auction_id"] not in late]
    pq.write_table(pa.Table.from_pylist(kept), work / "log.parquet")
    cost_of(*FTBI, "replay", work / "log.parquet", "--out", work / "replayed", *OPTIONS)
    expected = {
        "read": sent.total(),
        "used": len(kept),
        "duplicate": sent["duplicate"],
        "rejected": sent["malformed"] + len(late),
    }
    print(f"sent: {dict(sent)}, of which {len(late)} were late\ncounted: {rows}")
    (served := open_selections(address, None)).refresh()
    ours, theirs = (
        {name: (one["algorithm"], one["timestamp"]) for name, one in selections.items()}
        for selections in (served.selections, Run(work / "replayed").selections())
    )
    tables = {(work / run / "lift.csv").read_bytes() for run in ("streamed", "replayed")}
    on_time = sorted(name for name in late if not name.startswith("late-"))
    stale = sorted({name for name, _ in ours.items() ^ theirs.items()})
    checks = {
        f"the counts should be {expected}": rows != expected,
        f"{len(on_time)} rows within the lateness were late: {on_time[:5]}": on_time,
        "the table is not the replay's": len(tables) > 1,
        f"these selections are not the replay's: {stale}": stale,
    }
    return [problem for problem, failed in checks.items() if failed]


def inject_faults(
    faults: list[str], rng: random.Random, traffic: LiveTraffic, job: Job, watcher: SelectionWatcher
) -> list[str]:
    """Recovery ends when each steady publisher has a selection from after the fault."""
    until("the first selections", partial(watcher.reached, traffic.event_time()))
    checkpoints = [job.next_checkpoint()]
    print(f"{'fault':<18}{'host':<15}{'slots':>5}{'restarts':>10}{'recovery':>10}", flush=True)
    for fault in faults:
        time.sleep(rng.uniform(0, 8))
        hosts, (old_id, before) = job.hosts(), job.restarts()
        host = hosts[int(rng.random() * len(hosts))]
        since = FAULTS[fault](job, host) or time.time()
        event_time = LONG_AGO + (since - traffic.began) * PACE
        until(f"recovery from {fault}", partial(watcher.reached, event_time))
        seconds, (new_id, after) = time.time() - since, job.restarts()
        restarts = after - before * (new_id == old_id)
        print(
            f"{fault:<18}{host:<15}{job.parallelism:>5}{restarts:>10}{seconds:>8.0f} s", flush=True
        )
        checkpoints.append(job.next_checkpoint())
    traffic.done.set()
    time.sleep(1)
    backend = job.rest("/checkpoints/config")["state_backend"]
    sizes = [(one["checkpointed_size"], one["state_size"]) for one in checkpoints]
    print(f"{backend}; kB written of kB in all:", *(f"{a // 1000}/{b // 1000}" for a, b in sizes))
    checks = {
        "the state is not in RocksDB": "RocksDB" not in backend,
        "no checkpoint was incremental": all(written >= whole for written, whole in sizes),
    }
    return [problem for problem, failed in checks.items() if failed]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the job is cancelled.
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--per-second", type=int, default=200)
    parser.add_argument("--faults", nargs="+", choices=FAULTS, help="by default all, shuffled")
    arguments = parser.parse_args()
    # Anywhere else, the cluster's addresses would be someone else's.
    host = subprocess.check_output(["ip", "netns", "identify"], text=True).strip()
    if not host.endswith("-jobmanager") or AT["KAFKA"].startswith("127."):
        raise SystemExit("run this on the cluster's jobmanager host; see --help")
    rng, every = random.Random(arguments.seed), [*FAULTS, "rescale"]
    faults = arguments.faults or rng.sample(every, len(every))
    (traffic := LiveTraffic(arguments.seed, arguments.per_second)).start()
    (watcher := SelectionWatcher(traffic.topic)).start()
    job = Job(traffic.topic)
    try:
        problems = inject_faults(faults, rng, traffic, job, watcher)
        with tempfile.TemporaryDirectory() as work:
            problems += differences(traffic, job.address, Path(work))
    finally:
        cluster("heal")
        with suppress(OSError):
            job.rest("", method="PATCH")
    if watcher.went_back:
        problems.append(f"old selections were written after newer: {sorted(watcher.went_back)}")
    if problems:
        raise SystemExit("\n".join(problems))
    print("the table and the selections equal the replay's, and each row is counted once")


if __name__ == "__main__":
    main()
