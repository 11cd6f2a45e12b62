"""`./run_local.sh loop`: ftbi serve and ftbi stream, with a simulated Prebid Server between them.

The simulated server does what the real one does. It fetches each publisher's floors file, draws a
group by the weights, holds a first-price auction, and appends it to a log in Prebid Server's form.
"""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO
from urllib.request import ProxyHandler, build_opener

import numpy as np

from ftbi.commands.values import duration
from ftbi.experiments.first_price import FLOORS, expected_revenue, first_price_revenue

ALGORITHMS = ("low", "high")
IS_THIN = {"simulated-news": False, "simulated-recipes": True, "simulated-games": True}
AUCTIONS_PER_SECOND, PRINT_INTERVAL = 400, 5
"""Auctions for each publisher, and seconds between printed rows."""
MODELS = {
    "currency": "USD",
    "modelGroups": [
        {"modelVersion": name, "schema": {"fields": ["mediaType"]}, "values": {"banner": floor}}
        for name, floor in zip(ALGORITHMS, FLOORS.tolist(), strict=True)
    ],
}


@contextmanager
def ftbi(*arguments: object, output_path: Path) -> Iterator[subprocess.Popen]:
    command = [sys.executable, "-m", "ftbi", *map(str, arguments)]
    print("$ ftbi", *arguments, flush=True)
    with output_path.open("w") as output:
        # In a session of its own, so that Ctrl-C does not reach it before we stop it.
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def wait_for(pattern: str, process: subprocess.Popen, output_path: Path) -> re.Match:
    while not (found := re.search(pattern, output_path.read_text())):
        if process.poll() is not None:
            raise SystemExit(output_path.read_text())
        time.sleep(0.1)
    return found


class SimulatedServer:
    def __init__(self, address: str, log: TextIO) -> None:
        self._address, self._log, self._random = address, log, np.random.default_rng(0)
        self._open, self._count = build_opener(ProxyHandler({})).open, 0
        self.weights: dict[str, list[int]] = {}
        self.earned = self.even_split_revenue = 0

    def run_auctions(self, publisher: str) -> None:
        with self._open(self._address.replace("<publisher>", publisher)) as response:
            file = json.load(response)
        groups = file["modelGroups"]
        odds = np.array([group["modelWeight"] for group in groups])
        self.weights[publisher] = odds.tolist()
        odds[odds.argmin()] += 1  # As Prebid Server draws.
        drawn = self._random.choice(len(groups), AUCTIONS_PER_SECOND, p=odds / odds.sum())
        bids = first_price_revenue(self._random, np.full(len(drawn), IS_THIN[publisher]))
        self.even_split_revenue += bids.sum() / 2
        for k, offers in zip(drawn, bids.tolist(), strict=True):
            self.earned += (bid := offers[ALGORITHMS.index(groups[k]["modelVersion"])])
            self._write(publisher, file["modelTimestamp"], groups[k], bid / 1e6)
        self._log.flush()

    def _write(self, publisher: str, timestamp: int, group: dict[str, Any], bid: float) -> None:
        now, self._count = datetime.now(UTC), self._count + 1
        drawn = {"modelversion": group["modelVersion"], "modelweight": group["modelWeight"]}
        floors = {
            "location": "fetch",
            "data": {"modeltimestamp": timestamp, "modelgroups": [drawn]},
        }
        request = {"id": str(self._count), "site": {"domain": publisher}}
        filled = {"seatbid": [{"bid": [{"impid": "top", "price": bid}]}], "cur": "USD"}
        event = {
            "type": "/openrtb2/auction",
            "Status": 200,
            "Request": request | {"ext": {"prebid": {"floors": floors}}},
            "Response": filled if bid else {},
            "StartTime": now.isoformat(),
        }
        self._log.write(f"{now:%Y/%m/%d %H:%M:%S} DEBUG {json.dumps(event)}\n")


def run_market(server: SimulatedServer, seconds: float, stream: subprocess.Popen) -> None:
    better = (ALGORITHMS[expected_revenue(np.array([thin])).argmax()] for thin in IS_THIN.values())
    print(f"{'weights, low/high':18}", *(f"{name:>18}" for name in IS_THIN))
    print(f"{'the better floor':18}", *(f"{name:>18}" for name in better))
    began = time.monotonic()
    for second in range(int(seconds) + 1):
        time.sleep(max(began + second - time.monotonic(), 0))
        if stream.poll() is not None:
            return
        for publisher in IS_THIN:
            server.run_auctions(publisher)
        if second % PRINT_INTERVAL == 0:
            weights = ("/".join(map(str, server.weights[name])) for name in IS_THIN)
            print(f"{f'after {second} s':18}", *(f"{text:>18}" for text in weights), flush=True)


def main(folder: Path, seconds: float) -> None:
    models, live, published = folder / "models.json", folder / "live", folder / "published"
    models.write_text(json.dumps(MODELS, indent=2))
    (logs := folder / "logs").mkdir()
    serve = "serve", live, "--models", models, "--published", published
    serve += "--pin", folder / "pin.json"
    stream = "stream", "--from", logs, "--to", live, "--published", published
    stream += "--policy", "forecast", "--lateness", "1s", "--delay", "2s"
    serve_output, stream_output = folder / "serve.txt", folder / "stream.txt"
    with ftbi(*serve, "--listen", ":0", "--admin", ":0", output_path=serve_output) as serving:
        floors, report = wait_for(r"Floors: (.*)\nReport: (.*)\n", serving, serve_output).groups()
        with (
            ftbi(*stream, output_path=stream_output) as streaming,
            (logs / "auctions.log").open("a") as log,
        ):
            print(f"\nThe live report: {report}\nThe floors: {floors}")
            print(f"The market is simulated, and runs for {seconds:g} s. Ctrl-C stops sooner.")
            print("The first run compiles for a while before the weights move.\n")
            server = SimulatedServer(floors, log)
            with suppress(KeyboardInterrupt):
                run_market(server, seconds, streaming)
    if streaming.returncode > 0:
        raise SystemExit(stream_output.read_text())
    lift = server.earned / max(server.even_split_revenue, 1) - 1
    print(f"\nThe loop earned {lift:+.1%} against an even split of the same auctions.")
    if (live / "report.html").exists():
        print(f"The report is in {live / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]), duration(sys.argv[2]).total_seconds())
