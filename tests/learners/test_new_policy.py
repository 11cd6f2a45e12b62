"""The policy in docs/development.md, added to a copy of the source just as that page says."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.logs import auctions, read_csv, replay, write_csv

ROOT = Path(__file__).parents[2]


def copy_with_the_policy(package):
    """Other folders are linked, so that their kernels need not compile again."""
    package.mkdir()
    for module in ROOT.glob("src/ftbi/*.py"):
        shutil.copy(module, package)
    markers = *ROOT.glob("src/ftbi/*/__init__.py"), *ROOT.glob("*/__init__.py")
    for folder in {marker.parent for marker in markers} - {ROOT / "tests"}:
        (package / folder.name).mkdir()
        for path in folder.iterdir():
            (package / folder.name / path.name).symlink_to(path)
    page = (ROOT / "docs/development.md").read_text("utf-8")
    (package / "learners/latest.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[0])
    (settings := package / "schemas/settings.py").unlink()
    text = (ROOT / "schemas/settings.py").read_text()
    settings.write_text(text.replace("POLICIES = (", 'POLICIES = ("latest", '))
    for cache in package.glob("schemas/__pycache__"):
        cache.unlink()


def test_one_file_and_one_line(tmp_path):
    copy_with_the_policy(tmp_path / "ftbi")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        command = [sys.executable, "-m", *map(str, arguments)]
        return subprocess.check_output(command, env=environment, cwd=tmp_path, text=True)

    assert "3 passed" in python(
        "pytest", ROOT / "tests/engine/test_engine.py", "-qk", "latest", "-p", "no:cacheprovider"
    )
    rows = sorted(
        auctions(100, publishers=["p"], step=9), key=lambda r: (r["timestamp"], r["auction_id"])
    )
    log = write_csv(tmp_path / "in/log.csv", rows)
    assert "The latest policy would have earned" in python(
        "ftbi", "replay", log, "--out", "out", "--policy", "latest"
    )
    (ours,), (usual,) = (
        read_csv(tmp_path / "out/lift.csv"),
        read_csv(replay(tmp_path, rows) / "lift.csv"),
    )
    winners = ["a1", *("a2" if row["revenue_a2"] > row["revenue_a1"] else "a1" for row in rows)]
    earned = sum(row[f"revenue_{name}"] for row, name in zip(rows, winners, strict=False))
    assert float(ours.pop("revenue_latest")) == earned
    assert all(ours[name] == usual[name] for name in usual if name.startswith("revenue"))
    printed = python("ftbi", "explain", "out", "--publisher", "p", "--at", rows[60]["timestamp"])
    assert "the latest policy was serving the winner of the latest auction" in printed
    streaming = (
        "stream",
        "--from",
        "in",
        "--to",
        "live",
        "--lateness",
        "5m",
        "--stop-after-idle",
        "1s",
    )
    python("ftbi", *streaming, "--policy", "latest")
    assert (tmp_path / "live/lift.csv").read_text() == (tmp_path / "out/lift.csv").read_text()
    # Unless it is chosen, its name is free for an algorithm.
    python("ftbi", "replay", log, "--out", "other", "--column", "revenue_latest=revenue_a2")
