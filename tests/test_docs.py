"""The manual's examples run, and its links lead somewhere."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from ftbi.learners import FTBI, FTL
from tests.support.services.bucket_servers import free_port

ROOT = Path(__file__).parents[1]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("example", EXAMPLES, ids=["selector", "split", "learners"])
def test_an_example_prints_what_its_comment_says(example):
    printed = subprocess.check_output([sys.executable, "-c", example], text=True)
    assert printed == example.rpartition("# ")[2]


@pytest.mark.parametrize(
    ("name", "lines"),
    [("tutorial", 9), ("nightly", 3), ("sweep", 7), ("pipeline", 3), ("totals", 5)],
)
def test_a_pages_commands_print_what_it_shows(tmp_path, name, lines):
    page = (ROOT / f"docs/{name}.md").read_text("utf-8")
    for file, source in re.findall(r"`(\w+\.py)`:\n\n```python\n(.*?)```", page, re.S):
        (tmp_path / file).write_text(source)
    commands, shown = (
        "".join(re.findall(rf"```{k}\n(.*?)```", page, re.S)) for k in ("sh", "text")
    )
    for port in ("8080", "8081"):
        commands = commands.replace(f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (tmp_path / "printed").open("w") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", commands + "wait"],
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "no_proxy": "127.0.0.1"},
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            assert shell.wait(600) == 0
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            raise
    printed = (tmp_path / "printed").read_text()
    assert [line for line in shown.splitlines() if line not in printed] == []
    assert shown.count("\n") >= lines


def test_the_worked_example_is_what_the_kernels_do():
    page = (ROOT / "docs/ftbi.md").read_text("utf-8")
    rows = [line.strip("| ").split(" | ") for line in re.findall(r"^\| \d.*", page, re.M)]
    revenue = np.array([row[1:3] for row in rows], int)
    ftbi, ftl = (learner.step(learner.start(2), revenue) for learner in (FTBI, FTL))
    assert [max(map(int, row[3:5])) for row in rows] == ftbi.reasons[:-1, 3].tolist()
    for name, column, step in (("FTBI", 5, ftbi), ("FTL", 6, ftl)):
        assert [row[column] for row in rows] == [f"a{k + 1}" for k in step.choices[:-1]]
        assert f"{name} earns {revenue[range(8), step.choices[:-1]].sum()}" in page


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_developers_guide_names_only_files_that_exist():
    paths = re.findall(
        r"`([\w/]+/(?:\w+\.(?:py|sh))?)`", (ROOT / "docs/development.md").read_text()
    )
    roots = ROOT, *(ROOT / "src/ftbi" / folder for folder in ("", "connectors", "formats"))
    missing = {path for path in paths if not any((root / path).exists() for root in roots)}
    assert len(paths) > 40 and missing == {"run/", "src/ftbi/learners/latest.py"}
