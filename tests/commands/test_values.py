"""Names on the command line match those in a log, whatever the locale."""

import os
import subprocess
import sys
import unicodedata

import pytest

from tests.support.logs import START, ftbi, read_csv, write_csv

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


def under_ascii_locale(*arguments):
    command = [sys.executable, "-m", "ftbi", *(str(word).encode() for word in arguments)]
    done = subprocess.run(command, env=os.environ | ASCII, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_names_match_under_an_ascii_locale(tmp_path):
    rows = [
        {"éditeur": publisher, "timestamp": START.replace(minute=n), "algorithm": algorithm}
        | {"share": 0.5, "revenue": 1}
        for publisher in ("zürich.example", "other.example")
        for n, algorithm in enumerate(["bás", "modèle@1", "bás", "modèle@2"] * 5)
    ]
    log, out, own = write_csv(tmp_path / "log.csv", rows), tmp_path / "out", tmp_path / "own"
    alias = unicodedata.normalize("NFD", "modèle=modèle@*")  # As macOS copies it from a file name.
    options = "--algorithms", "bás,modèle", "--alias", alias, "--column", "publisher=éditeur"
    under_ascii_locale("replay", log, "--out", out, *options)
    under_ascii_locale("report", out, "--only", "zürich.example", "--out", own)
    assert [(r["publisher"], r["algorithm"]) for r in read_csv(own / "algorithms.csv")] == [
        ("zürich.example", "bás"),
        ("zürich.example", "modèle"),
    ]
    at = "--at", START.replace(minute=5)
    assert "rich.example" in under_ascii_locale(
        "explain", out, "--publisher", "zürich.example", *at
    )


@pytest.mark.parametrize("option", ["--algorithms", "--alias", "--column", "--header"])
def test_bytes_that_are_not_text_are_refused(tmp_path, capsys, option):
    assert ftbi("replay", tmp_path, "--out", tmp_path / "out", option, "a=\udce9,b") == 2
    assert "is not valid UTF-8" in capsys.readouterr().err
