"""What `forecast` and a split's sums have stored must open in every later release.

For a new format: `python tests/test_stored_forecast.py tests/stored/vN`.
"""

import json
import random
import shutil
import sys
from datetime import timedelta
from pathlib import Path

import pytest

from ftbi import Selector, Settings
from ftbi.connectors.results.folder import Run, latest_lifts
from ftbi.engine.shares import shares_of
from ftbi.schemas.records import to_json
from ftbi.schemas.times import AFTER_ALL, to_micros
from tests.support.keyed import Key
from tests.support.logs import START, ftbi, read_csv, write_csv
from tests.support.streaming import stored

PAIRS = [
    {"publisher": "p", "timestamp": START + timedelta(minutes=3 * i), "auction_id": str(i)}
    | {f"revenue_a{k}": (i * i * k % 7 + 2 * (i // 240 % 2 == k - 1)) / 8 for k in (1, 2)}
    for i in range(1200)
]
COIN = random.Random(0)
DRAWS = [("a1", 0.6) if COIN.random() < 0.6 else ("a2", 0.4) for _ in PAIRS[::2]]
SPLIT = [
    {name: row[name] for name in ("publisher", "timestamp", "auction_id")}
    | {"algorithm": drawn, "share": share, "revenue": row[f"revenue_{drawn}"]}
    | {"split_unit": f"user {i // 2}"}
    for i, row in enumerate(PAIRS)
    for drawn, share in [DRAWS[i // 2]]
]
LOGS, STORED_ROWS = {"pairs": PAIRS, "split": SPLIT}, 800
HOURS = [PAIRS[-1]["timestamp"] + timedelta(hours=hours) for hours in range(0, 24, 3)]


def settings_for(kind):
    return Settings(policy="forecast", split=kind == "split", delay=timedelta(minutes=20))


def finished(key, kind):
    key.give(LOGS[kind][STORED_ROWS:])
    key.advance(AFTER_ALL)
    served = [[d["round"], d["algorithm"]] for d in key.records("decisions")]
    return json.loads(to_json({"served": served, "lift": latest_lifts(key.records("lift"))}))


def shares_after_the_rest(selector):
    assert selector.learn(SPLIT[STORED_ROWS:]) == []
    return [selector.shares("p", at)["a2"] for at in HOURS]


def store(folder):
    (folder := folder / "forecast").mkdir(parents=True)
    for kind, rows in LOGS.items():
        (key := Key(settings_for(kind))).give(rows[:STORED_ROWS])
        key.advance(to_micros(rows[STORED_ROWS - 20]["timestamp"]))
        saved, key.outputs = key.saved(), []
        (folder / f"{kind}.json").write_text(json.dumps(saved | finished(key, kind)) + "\n")
    (selector := Selector(settings_for("split"))).learn(SPLIT[:STORED_ROWS])
    (folder / "selector.bin").write_bytes(selector.save())
    (folder / "shares.txt").write_text(f"{shares_after_the_rest(selector)}\n")
    options = "--algorithms=a1,a2", "--policy=forecast", "--delay=20m"
    log = write_csv(folder / "log.csv", SPLIT)
    assert ftbi("replay", log, "--out", folder / "results", *options) == 0
    manifest = folder / "results/manifest.json"
    manifest.write_text(manifest.read_text().replace(str(log.resolve()), log.name))
    log.unlink()
    (folder / "results/report.html").unlink()


@stored("forecast/*.json")
def test_stored_state_gives_what_its_own_release_gave(path):
    saved = json.loads(path.read_text())
    ours = finished(Key(settings_for(path.stem), saved=saved), path.stem)
    assert ours["served"] == saved["served"] != []
    for our, their in zip(ours["lift"], saved["lift"], strict=True):
        for name, value in their.items():  # Sums of floats depend on the processor.
            assert our[name] == (value if isinstance(value, int) else pytest.approx(value)), name


@stored("forecast")
def test_a_saved_selector_and_a_stored_folder_give_the_shares_that_they_gave(path, tmp_path):
    expected = json.loads((path / "shares.txt").read_text())
    assert min(expected) < 0.3 and max(expected) > 0.7
    assert shares_after_the_rest(Selector.load((path / "selector.bin").read_bytes())) == expected
    run = Run(folder := shutil.copytree(path / "results", tmp_path / "old"))
    moments = map(to_micros, HOURS)
    assert [shares_of(run.selections()["p"], run.settings, t, t)[1] for t in moments] == expected
    assert ftbi("report", folder) == 0
    for ours, kept in zip(
        *(read_csv(f / "lift.csv") for f in (folder, path / "results")), strict=True
    ):
        assert {name: ours[name] for name in kept} == kept


if __name__ == "__main__":
    store(Path(sys.argv[1]))
