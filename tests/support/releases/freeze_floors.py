"""Have a release write a floors history, and store it for tests/prebid/test_stored_history.py.

    python tests/support/releases/freeze_floors.py PATH/TO/ftbi tests/stored/vN/floors-history

It imports nothing from ftbi, so it works with any release. The folder gets:

    published/floors/   written by `ftbi floors --out`
    published/serve/    written by `ftbi serve --published`
    models.json, pairs.csv   the models and the log behind each publisher's last version
    etags.json          the last ETag that `ftbi serve` sent for each publisher
    served.json         the last file that it sent
    prebid.log          auctions that name every version
    lift.csv            the release's replay of prebid.log

For v5, the executable set `floors_history.draft.SEGMENT_VERSIONS` to 1, to get closed segments.
"""

import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

PUBLISHERS = NEWS, ESCAPED = "news.example", "Café/UK.example"
NO_RESULTS = "new.example"
"""It is in no results, so `ftbi serve` gives it the shared file."""
MODELS = {
    "currency": "USD",
    "modelGroups": [
        {"modelVersion": "a1", "schema": {"fields": ["mediaType"]}, "values": {"banner": 0.3}},
        {"modelVersion": "a2", "schema": {"fields": ["mediaType"]}, "values": {"banner": 0.8}},
    ],
}
START = datetime(2026, 1, 13, 23, tzinfo=UTC)
AUCTIONS_PER_VERSION = 6


class Release:
    """Runs the commands in a scratch folder, and collects each version that they hand out."""

    def __init__(self, executable, scratch):
        self.executable, self.scratch = executable, scratch
        self.versions, self.etags, self.served = {}, {}, {}

    def run(self, *arguments):
        subprocess.run([self.executable, *arguments], cwd=self.scratch, check=True)

    def replay(self, out, winners):
        rows = [
            f"{publisher},{START + timedelta(minutes=n):%FT%TZ},{'2,1' if won == 'a1' else '1,2'}\n"
            for n in range(4)
            for publisher, won in zip(PUBLISHERS, winners, strict=True)
        ]
        header = "publisher,timestamp,revenue_a1,revenue_a2\n"
        (self.scratch / "pairs.csv").write_text(header + "".join(rows), "utf-8")
        self.run("replay", "pairs.csv", "--out", out)

    def pin(self, pins):
        (self.scratch / "pin.tmp").write_text(json.dumps(pins))
        (self.scratch / "pin.tmp").replace(self.scratch / "pin.json")

    def floors(self, *arguments):
        self.run("floors", *arguments, "--models=models.json", "--out=published/floors")
        folder = self.scratch / "published/floors"
        for publisher, name in ((NEWS, NEWS), (ESCAPED, "%43af%C3%A9%2F%55%4B.example")):
            self.collect(publisher, json.loads((folder / f"{name}.json").read_bytes()))

    def collect(self, publisher, data):
        self.versions[publisher, data["modelTimestamp"]] = data

    @contextmanager
    def serve(self, results):
        command = self.executable, "serve", results, "--models=models.json", "--pin=pin.json"
        command += "--published=published/serve", "--listen=:0", "--admin=:0"
        with subprocess.Popen(command, cwd=self.scratch, stdout=subprocess.PIPE) as process:
            try:
                self.address = re.search(r"http://[\d.:]+", process.stdout.readline().decode())[0]
                yield
            finally:
                process.terminate()

    def fetch_all(self):
        time.sleep(3)  # The server polls its results and its pin file.
        for publisher in (*PUBLISHERS, NO_RESULTS):
            url = f"{self.address}/floors/{quote(publisher, safe='')}.json"
            with build_opener(ProxyHandler({})).open(url) as response:
                self.served[publisher] = response.read().decode()
                self.collect(publisher, json.loads(self.served[publisher]))
                self.etags[publisher] = response.headers["ETag"]


def log_lines(versions):
    """Prebid Server's log. Every group of every version is drawn, and midnight falls inside."""
    rng, number = random.Random(0), 0
    for (publisher, timestamp), data in versions.items():
        groups = data["modelGroups"]
        weights = [group["modelWeight"] for group in groups]
        for group in groups + rng.choices(groups, weights, k=AUCTIONS_PER_VERSION - len(groups)):
            number += 1
            draw = {"modelversion": group["modelVersion"], "modelweight": group["modelWeight"]}
            floors = {"data": {"modeltimestamp": timestamp, "modelgroups": [draw]}}
            bid = {"impid": "top", "price": round(rng.uniform(0.8, 3), 2)}
            event = {
                "type": "/openrtb2/auction",
                "Status": 200,
                "Request": {
                    "id": str(number),
                    "site": {"domain": publisher},
                    "ext": {"prebid": {"floors": floors | {"location": "fetch"}}},
                },
                "Response": {"seatbid": [{"bid": [bid]}], "cur": "USD"} if number % 5 else {},
                "StartTime": f"{START + timedelta(minutes=number):%FT%TZ}",
            }
            yield json.dumps(event, separators=(",", ":")) + "\n"


def freeze(executable, scratch, stored):
    release = Release(executable, scratch)
    (scratch / "models.json").write_text(json.dumps(MODELS) + "\n")
    release.replay("first", ("a1", "a2"))
    release.replay("last", ("a2", "a1"))

    release.floors("--publisher", NEWS, "--publisher", ESCAPED)
    release.floors("first")
    release.pin({NEWS: "a2"})
    release.floors("first", "--pin=pin.json")
    release.floors("last")

    time.sleep(5)  # So that the two histories share no timestamp.
    release.pin({})
    with release.serve("first"):
        release.fetch_all()
        release.pin({"*": "a1"})
        release.fetch_all()
    release.pin({})
    with release.serve("last"):
        release.fetch_all()

    (scratch / "etags.json").write_text(json.dumps(release.etags, indent=2) + "\n")
    (scratch / "served.json").write_text(json.dumps(release.served, indent=2) + "\n")
    (scratch / "prebid.log").write_text("".join(log_lines(release.versions)))
    release.run("replay", "prebid.log", "--published=published", "--algorithms=a1,a2", "--out=run")
    shutil.copytree(scratch / "published", stored / "published")
    for name in ("models.json", "pairs.csv", "etags.json", "served.json", "prebid.log"):
        shutil.copy(scratch / name, stored)
    shutil.copy(scratch / "run/lift.csv", stored)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        freeze(Path(sys.argv[1]).absolute(), Path(folder), Path(sys.argv[2]))
