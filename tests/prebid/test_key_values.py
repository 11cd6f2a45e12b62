"""Model names that Ad Manager could not report get one warning, and are still used."""

import json
from dataclasses import replace

import pytest

from tests.support.drivers import Serve, Stream
from tests.support.logs import auctions, ftbi, save, write_csv
from tests.support.serving import FakeClock, serving, weights_in
from tests.support.simulations.closed_loop import model
from tests.support.streaming import drained


def save_models(path, *names):
    return save(path, json.dumps(model(names)))


def warnings_in(text):
    return [line for line in text.splitlines() if "Ad Manager" in line]


def floors(models, out):
    return ftbi("floors", "--models", models, "--out", out, "--publisher", "news")


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("x" * 40, None),
        ("Floors v1.2_b-3/50%: é", None),
        ("not-skipped", None),
        ("x" * 41, "is over 40 characters long"),
        *((f"a{character}b", f"contains {character}") for character in "\"'=!+#*~;^()<>[],&"),
        ("x" * 40 + "(2)", "is over 40 characters long and contains ( )"),
        *((name, "auctions that had none") for name in ("skipped", "no-model", "Skipped")),
    ],
)
def test_floors_warns_of_a_name_and_publishes_it(tmp_path, capsys, name, said):
    assert floors(save_models(tmp_path / "models.json", "low", name), tmp_path / "out") == 0
    warnings = warnings_in(capsys.readouterr().out)
    assert [name in line and said in line for line in warnings] == [True] * bool(said)
    assert weights_in(json.loads((tmp_path / "out/news.json").read_text())) == {"low": 50, name: 50}


def test_a_folder_gets_one_warning_for_each_name(tmp_path, capsys):
    for publisher, first in (("news", "low"), ("games", "Low"), ("sport", "low")):
        save_models(tmp_path / f"models/{publisher}.json", first, "a+b")
    assert floors(tmp_path / "models", tmp_path / "out") == 0
    forbidden, same = warnings_in(capsys.readouterr().out)
    assert "a+b" in forbidden and "Low and low" in same


def test_in_one_file_names_that_differ_only_in_case_are_refused(tmp_path, capsys):
    assert floors(save_models(tmp_path / "models.json", "low", "Low"), tmp_path / "out") == 2
    assert "each with a name of its own" in capsys.readouterr().err


def test_serve_warns_as_it_starts(tmp_path):
    models = save_models(tmp_path / "models.json", "low", "skipped")
    with serving(tmp_path / "live", "--models", models) as server:
        assert server.weights() == {"low": 50, "skipped": 50}
        assert len(warnings_in(server.process.output())) == 1


def test_a_stream_warns_as_it_starts(tmp_path, caplog):
    rows = [row | {"revenue_skipped": 1} for row in auctions(9, algorithms=1)]
    write_csv(tmp_path / "in/log.csv", rows)
    models = save_models(tmp_path / "models.json", "a1", "skipped")
    command = "stream", "--from", tmp_path / "in", "--to", tmp_path / "live", "--models", models
    assert drained(*command, "--floors-out", tmp_path / "out") == 0
    assert len(warnings_in(caplog.text)) == 1


@pytest.mark.parametrize("driver", [Serve, Stream])
def test_an_edit_warns_only_of_the_names_that_it_adds(tmp_path, monkeypatch, caplog, driver):
    clock, models = FakeClock(monkeypatch), tmp_path / "models.json"
    names = ["a1", "skipped"]
    running = driver(save_models(models, *names), tmp_path / "out", tuple(names))
    running.settings = replace(running.settings, split=True)
    running.start()
    for added in ("no-model", "a2"):
        names.append(added)
        save_models(models, *names)
        clock.advance(11)
        running.publish({})
        (warning,) = warnings_in(caplog.text)
        assert "the model no-model" in warning and not running.problems()
