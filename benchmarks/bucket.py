"""The live loop with 1,000 publishers in a bucket that takes 25 ms a request.

python benchmarks/bucket.py [POLICY] [SECONDS]

The bucket is moto, behind a proxy that adds the delay and counts the requests. A stream writes its
results there for SECONDS, and then `ftbi serve` starts on them, with its history there too.
"""

import asyncio
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import numpy as np
from aiohttp import ClientSession, web
from support.measure import FTBI
from yarl import URL

sys.path.append(str(Path(__file__).parents[1]))  # For the helpers in tests/support.
from tests.support.services.bucket_servers import NO_LOOK_UPS, free_port

PUBLISHERS, DELAY, ROWS_A_SECOND, WARM_UP = 1000, 0.025, 1000, 40
MEANS = {"low": 1.0, "high": 1.1}
requests = Counter[str]()


@asynccontextmanager
async def _process(*command: object) -> AsyncIterator[asyncio.subprocess.Process]:
    stdout = subprocess.PIPE if "serve" in command else subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=stdout, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.terminate()
        await process.wait()


@asynccontextmanager
async def _slow_bucket(client: ClientSession) -> AsyncIterator[None]:
    async def forward(request: web.BaseRequest) -> web.Response:
        part = (request.query.get("prefix") or request.path.removeprefix("/bucket/")).split("/")
        method = "LIST" if "prefix" in request.query else request.method
        requests[f"{method} {part[1] if part[0] == 'live' else part[0]}"] += 1
        headers = {name: value for name, value in request.headers.items() if name != "Expect"}
        if "Expect" in request.headers:
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        await asyncio.sleep(DELAY)
        url, body = URL(moto + request.raw_path, encoded=True), await request.content.read()
        async with client.request(request.method, url, headers=headers, data=body) as response:
            kept = {name: value for name, value in response.headers.items() if name != "Connection"}
            return web.Response(status=response.status, headers=kept, body=await response.read())

    behind, port = free_port(), free_port()
    moto = f"http://127.0.0.1:{behind}"
    os.environ.update(NO_LOOK_UPS, AWS_ENDPOINT_URL=f"http://127.0.0.1:{port}")
    async with _process(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", behind):
        await (runner := web.ServerRunner(web.Server(forward))).setup()
        await web.TCPSite(runner, "127.0.0.1", port).start()
        await asyncio.sleep(5)
        (await client.put(f"{moto}/bucket")).raise_for_status()
        yield
        await runner.cleanup()


def _per_minute(counts: Counter[str], seconds: float) -> str:
    puts = sum(count for name, count in counts.items() if name.startswith("PUT"))
    parts = ", ".join(f"{60 * n / seconds:,.0f} {name}" for name, n in counts.most_common(6))
    total = f"{60 * counts.total() / seconds:,.0f} requests a minute"
    return f"{total}, {60 * puts / seconds:,.0f} of them PUTs ({parts})"


async def measure_stream(folder: Path, policy: str, seconds: int) -> None:
    (logs := folder / "logs").mkdir()
    command = "stream", "--from", logs, "--to", "s3://bucket/live", "--policy", policy
    rng, began = np.random.default_rng(0), time.time()
    async with _process(*FTBI, *command, "--algorithms=low,high", "--lateness=5s"):
        for second in range(WARM_UP + seconds):
            if second == WARM_UP:
                requests.clear()
            names = rng.choice([*MEANS], ROWS_A_SECOND)
            lines = (
                f"p{rng.integers(PUBLISHERS)},{began + second + n / ROWS_A_SECOND:.3f},{name},0.5,"
                f"{MEANS[name] * rng.lognormal():.4f}\n"
                for n, name in enumerate(names)
            )
            header = "publisher,timestamp,algorithm,share,revenue\n"
            (hidden := logs / ".next").write_text(header + "".join(lines))
            await asyncio.sleep(began + second + 1 - time.time())
            hidden.rename(logs / f"{second}.csv")
        print(f"stream, {policy}: {_per_minute(requests, seconds)}")


async def measure_serve(folder: Path, client: ClientSession) -> None:
    async def is_pinned(publisher: int) -> bool:
        began = time.monotonic()
        async with client.get(f"{url}/floors/p{publisher}.json", raise_for_status=True) as response:
            groups = (await response.json())["modelGroups"]
        views.append(time.monotonic() - began)
        return len(groups) == 1

    rules = {"schema": {"fields": ["mediaType"]}, "values": {"banner": 0.3}}
    groups = [{"modelVersion": name, **rules} for name in MEANS]
    (models := folder / "models.json").write_text(json.dumps({"modelGroups": groups}))
    options = "--models", models, "--pin", (pin := folder / "pin.json"), "--listen=:0", "--admin=:0"
    began, views = time.monotonic(), list[float]()
    async with _process(*FTBI, "serve", "s3://bucket/live", *options) as serve:
        assert serve.stdout
        url = re.findall(r"http://[\d.:]+", (await serve.stdout.readline()).decode())[0]
        print(f"serve started in {time.monotonic() - began:.1f} s")
        requests.clear()
        await asyncio.sleep(20)
        print(f"serve, idle: {_per_minute(requests, 20)}")
        for pins in ({"*": "low"}, {}) * 3:
            began, before = time.monotonic(), requests["PUT published"]
            (hidden := folder / ".pin").write_text(json.dumps(pins))
            hidden.rename(pin)
            while await is_pinned(PUBLISHERS - 1) != bool(pins):
                await asyncio.sleep(0.01)
            waited = time.monotonic() - began
            others = sum([await is_pinned(n) == bool(pins) for n in range(PUBLISHERS)])
            print(
                f"{'a pin' if pins else 'an unpin'} took {waited:.2f} s and "
                f"{requests['PUT published'] - before} PUTs; {others:,} publishers then had it"
            )
    median, longest = (1000 * each(views) for each in (statistics.median, max))
    print(f"{len(views):,} page views: median {median:.1f} ms, longest {longest:.0f} ms")


async def main(policy: str = "forecast", seconds: str = "120") -> None:
    with tempfile.TemporaryDirectory() as folder:
        async with ClientSession(auto_decompress=False) as client, _slow_bucket(client):
            await measure_stream(Path(folder), policy, int(seconds))
            await measure_serve(Path(folder), client)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
