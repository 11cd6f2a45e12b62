"""The figures of docs/performance.md for reading Prebid's logs and for serving floors.

python benchmarks/prebid.py read [LOG PUBLISHED]    against a bare orjson loop
python benchmarks/prebid.py serve [POLICY]          against a server of fixed bytes; needs wrk
python benchmarks/prebid.py history [ROUNDS]        what the floors history takes
python benchmarks/prebid.py lookup [DAYS]           finding versions in a long history
"""

import asyncio
import gzip
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet as pq
from aiohttp import web
from support.measure import FTBI

from ftbi.connectors import storage
from ftbi.connectors.published_floors import PublishedFloors
from ftbi.formats.log_files import read_file
from ftbi.formats.options import ReadOptions
from ftbi.formats.published import Draw

sys.path.append(str(Path(__file__).parents[1]))  # For the helpers in tests/support.

ROUNDS, LOG_BYTES, PUBLISHERS = 5, 200 << 20, 10_000
_ROUND_ROBIN_SCRIPT = f"""
local requests, at = {{}}, 0
function init()
  for n = 1, {PUBLISHERS} do requests[n] = wrk.format("GET", "/floors/p" .. n .. ".json") end
end
function request() at = at % {PUBLISHERS} + 1; return requests[at] end
"""


def _cpu_seconds(action: Callable[[], object]) -> float:
    began = time.process_time()
    action()
    return time.process_time() - began


def compare_readers(sample: Path, published: str, folder: Path) -> None:
    """Repeats the sample. ftbi's side goes all the way to validated auctions with their shares."""
    text = sample.read_bytes()
    text = gzip.decompress(text) if sample.suffix == ".gz" else text
    (log := folder / "log").write_bytes(text * (copies := LOG_BYTES // len(text) + 1))

    def bare() -> None:
        with log.open("rb", buffering=1 << 20) as lines:
            for line in lines:
                orjson.loads(line[line.index(b"{") :])

    def ours() -> None:
        options = ReadOptions(published=PublishedFloors.of(published), prebid=True)
        assert sum(checked.usable.sum() for checked in read_file(str(log), storage.open, options))

    ours()
    times = [(_cpu_seconds(ours), _cpu_seconds(bare)) for _ in range(ROUNDS)]
    lines = copies * text.count(b"\n")
    rates = [lines / statistics.median(side) for side in zip(*times, strict=True)]
    print(
        f"{sample.name}, {len(text) * copies // lines:,} bytes a line: ftbi {rates[0]:,.0f} lines "
        f"a CPU second, orjson {rates[1]:,.0f}; ratio {rates[0] / rates[1]:.2f}"
    )


def _samples(folder: Path) -> Iterator[tuple[Path, str]]:
    """Yields the real logs in FTBI_DATA, if any, and the tests' logs, which have little to skip."""
    real = Path(os.environ.get("FTBI_DATA", "absent"), "prebid")
    yield from ((log, str(log.parent)) for log in sorted(real.glob("*/*.gz")))
    from tests.support.inputs import prebid_logs

    for event in (prebid_logs.server_event, prebid_logs.browser_event):
        sample = folder / f"short {event.__name__}s"
        sample.write_bytes(b"".join(map(prebid_logs.line, prebid_logs.traffic(5000, event)[0])))
        yield sample, str(prebid_logs.publish(folder / "published"))


def _results(folder: Path, policy: str) -> Path:
    """Returns a stream's results folder, in which every publisher has a selection."""
    rng, count = np.random.default_rng(0), 30 * PUBLISHERS
    now = int(datetime.now(UTC).timestamp())
    columns = {
        "publisher": [f"p{n % PUBLISHERS + 1}" for n in range(count)],
        "timestamp": now - 3600 + np.arange(count) * 3000 // count,
        "algorithm": rng.choice(["low", "high"], count),
        "share": np.full(count, 0.5),
        "revenue": rng.lognormal(size=count).round(4),
    }
    (folder / "logs").mkdir()
    pq.write_table(pa.table(columns), folder / "logs/log.parquet")
    command = "stream", "--from", folder / "logs", "--to", folder / "live", "--policy", policy
    command += "--algorithms", "low,high", "--stop-after-idle", "1s"
    subprocess.run([*FTBI, *command], check=True, capture_output=True)
    return folder / "live"


@contextmanager
def _server(*command: object) -> Iterator[tuple[int, str]]:
    with subprocess.Popen([*map(str, command)], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield process.pid, re.findall(r"http://[\d.:]+", process.stdout.readline())[0]
        finally:
            process.terminate()


def _run_wrk(pid: int, address: str, script: Path, seconds: int) -> tuple[float, float]:
    """Returns requests per second, and per second of the server's CPU time."""

    def cpu_seconds() -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    before, command = cpu_seconds(), ["wrk", "-t1", "-c32", f"-d{seconds}", "-s", script, address]
    output = subprocess.check_output(command, text=True)
    assert "Non-2xx" not in output, output
    requests = int(re.findall(r"(\d+) requests in", output)[0])
    return requests / seconds, requests / (cpu_seconds() - before)


def _models(folder: Path) -> Path:
    rules = {f"banner|{width}x250": 0.3 for width in range(100, 130)}
    groups = [
        {"modelVersion": name, "schema": {"fields": ["mediaType", "size"]}, "values": rules}
        for name in ("low", "high")
    ]
    (models := folder / "models.json").write_text(json.dumps({"modelGroups": groups}))
    return models


def compare_servers(policy: str, folder: Path) -> None:
    models = _models(folder)
    (script := folder / "each.lua").write_text(_ROUND_ROBIN_SCRIPT)
    command = "serve", _results(folder, policy), "--models", models, "--listen=:0", "--admin=:0"
    with (
        _server(*FTBI, *command) as ours,
        _server(sys.executable, __file__, "fixed", models) as bare,
    ):
        began = time.monotonic()
        while _run_wrk(*ours, script, 5)[0] * 5 < 2 * PUBLISHERS:
            pass
        print(f"Every publisher's first file was recorded within {time.monotonic() - began:.0f} s.")
        rounds = [[_run_wrk(*server, script, 12) for server in (ours, bare)] for _ in range(ROUNDS)]
        memory = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{ours[0]}/status").read_text())[0]
    for what, (a, b) in zip(("a second", "a CPU second"), np.mean(rounds, axis=0).T, strict=True):
        print(f"{policy}: ftbi {a:,.0f} requests {what}, fixed bytes {b:,.0f}; ratio {a / b:.2f}")
    print(f"It used {int(memory) >> 10} MiB.")


def _publisher_names(count: int) -> list[str]:
    letters = np.random.default_rng(0).choice([*"abcdefghijklmnopqrstuvwxyz"], (count, 12))
    return [f"{''.join(name)}.example" for name in letters]


def measure_history(rounds: int, folder: Path) -> None:
    """Every five minutes, all of 1,000 publishers get new weights at random."""
    from pytest import MonkeyPatch

    from tests.support.drivers import DRIVERS, dictate_shares, disk_use
    from tests.support.services.memory_bucket import MemoryBucket
    from tests.support.serving import FakeClock

    def run(kind: Any, out: object) -> int:
        rng, versions = np.random.default_rng(0), set()
        driver = kind(models, out, ("low", "high"))
        for _ in range(rounds):
            clock.advance(300)
            driver.publish(dict(zip(names, rng.integers(2, 99, len(names)) / 100, strict=True)))
            versions |= {(name, driver.file(name)["modelTimestamp"]) for name in names}
        return len(versions)

    dictate_shares(patch := MonkeyPatch())
    clock, models, names = FakeClock(patch), _models(folder), _publisher_names(1000)
    for kind in DRIVERS:
        versions = run(kind, out := folder / kind.__name__)
        size, files = disk_use(out / "history")
        with MemoryBucket().mounted() as bucket:
            run(kind, bucket.path)
        print(
            f"{kind.__name__.lower()}: {versions:,} versions of {size / versions:,.1f} bytes; for "
            f"100 of them {100 * files / versions:.3f} files and folders, or "
            f"{100 * len(bucket.history_requests()) / versions:.2f} bucket requests"
        )


def measure_lookups(days: int, folder: Path) -> None:
    """1,000 publishers with 288 versions a day each, recorded an hour at a time."""
    from ftbi.connectors.floors_history import file_name
    from ftbi.connectors.floors_history.draft import Draft
    from ftbi.connectors.floors_history.segments import Version
    from ftbi.connectors.floors_history.writer import HistoryWriter
    from ftbi.prebid.models import Model
    from tests.support.drivers import disk_use

    model, names = Model(json.loads(_models(folder).read_text())), _publisher_names(1000)
    rng, times = np.random.default_rng(0), range(1_800_000_000, 1_800_000_000 + days * 86400, 300)
    files, now = [*map(file_name, names)], 0

    def add_an_hour(draft: Draft) -> None:
        if draft.lacks_model(model.digest):
            draft.add_model(model.digest, model.template())
        for at in range(now, now + 3600, 300):
            for name, weight in zip(files, rng.integers(2, 99, len(files)).tolist(), strict=True):
                draft.add(name, Version(at, model.digest, (weight, 100 - weight)))

    writer = HistoryWriter(str(history := folder / "published"), lambda: now)
    for now in times[::12]:  # noqa: B007
        writer.commit(add_an_hour)
    size, count = disk_use(history)
    print(
        f"{len(times) * len(names):,} versions take {size >> 20} MiB, in {count} files and folders."
    )
    lookup = PublishedFloors.of(str(history))
    for what, batches in (
        ("at random", [[(rng.choice(names), rng.choice(times))] for _ in range(1000)]),
        ("in order of time", ([(name, at) for name in names] for at in times[:288])),
    ):
        began, found = time.process_time(), 0
        for batch in batches:
            draws = [Draw("", str(name), "", None, int(at)) for name, at in batch]
            found += (count := sum(map(len, lookup.files_for(draws).values())))
            assert count == len(draws)
        memory = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
        each = 1000 * (time.process_time() - began) / found
        print(f"{found:,} found {what}: {each:.2f} ms each, at most {int(memory) >> 10} MiB.")


def serve_fixed_bytes(path: Path) -> None:
    async def handle(_: web.BaseRequest) -> web.Response:
        return web.Response(body=body, content_type="application/json")

    async def listen() -> None:
        http = web.Server(handle, access_log=None)
        server = await asyncio.get_running_loop().create_server(http, "127.0.0.1", 0)
        print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
        await server.serve_forever()

    body = orjson.dumps(orjson.loads(path.read_bytes()))
    asyncio.run(listen())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        match sys.argv[1:]:
            case ["read", log, published]:
                compare_readers(Path(log), published, Path(temporary))
            case ["read"]:
                for log, published in _samples(Path(temporary)):
                    compare_readers(log, published, Path(temporary))
            case ["serve", *policy]:
                compare_servers(policy[0] if policy else "forecast", Path(temporary))
            case ["history", *rounds]:
                measure_history(int(rounds[0]) if rounds else 24, Path(temporary))
            case ["lookup", *days]:
                measure_lookups(int(days[0]) if days else 30, Path(temporary))
            case ["fixed", path]:
                serve_fixed_bytes(Path(path))
            case _:
                raise SystemExit(__doc__)
