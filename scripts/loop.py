"""`./run_local.sh loop`: ftbi serve and ftbi stream, around a simulated Prebid Server."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ftbi.commands.values import duration
from ftbi.experiments.first_price import FLOORS, expected_bids
from ftbi.experiments.prebid_server import Demand, SimulatedServer

ALGORITHMS = ("low", "high")
DEMANDS = [
    Demand(f"simulated-{name}", None, 1, competition, 0.6)
    for name, competition in (("news", 0.8), ("recipes", 0.3), ("games", 0.3))
]
PRINT_INTERVAL = 5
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


def run_market(server: SimulatedServer, seconds: float, stream: subprocess.Popen) -> None:
    better = (ALGORITHMS[expected_bids(FLOORS, d.competition, d.sigma).argmax()] for d in DEMANDS)
    print(f"{'weights, low/high':18}", *(f"{demand.publisher:>18}" for demand in DEMANDS))
    print(f"{'the better floor':18}", *(f"{name:>18}" for name in better))
    for second in server.each_second(DEMANDS, seconds):
        if stream.poll() is not None:
            return
        if second % PRINT_INTERVAL == 0:
            weights = ("/".join(map(str, server.weights[d].values())) for d in DEMANDS)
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
            server = SimulatedServer(floors.partition("/floors/")[0], log)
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
