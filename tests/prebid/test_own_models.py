"""Pins and --explore are checked against each publisher's own models, as those change."""

import json

import pytest

from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.prebid.allocation import TrafficAllocator
from ftbi.prebid.service import FloorsService
from tests.support.logs import ftbi, save
from tests.support.serving import FakeClock, version_now, weights_in
from tests.support.simulations.changing import even, models_of


def save_models(folder, **names):
    for publisher, own in names.items():
        save(folder / f"models/{publisher}.json", json.dumps(models_of(even(*own))))
    return str(folder / "models")


def test_a_pin_to_a_model_that_a_publisher_lacks_is_reported(tmp_path, capsys):
    models = save_models(tmp_path, news=("low", "high"), games=("base", "high"))
    pin, out = save(tmp_path / "pin.json", '{"*": "low"}'), tmp_path / "floors"
    publishers = "--publisher", "news", "--publisher", "games"
    assert ftbi("floors", "--models", models, "--out", out, "--pin", pin, *publishers) == 0
    assert "the models of games lack low, so it is not pinned" in capsys.readouterr().out
    assert weights_in(json.loads((out / "news.json").read_text())) == {"low": 100}

    allocator = TrafficAllocator(models, str(pin), None, None)
    (problem,) = allocator.problems()
    assert problem.startswith("a pinned model is missing")
    save(pin, '{"*": "low", "games": "base"}')
    allocator.refresh_pins()
    assert not allocator.problems()


@pytest.mark.parametrize("models", ["models", "models/games.json"])
@pytest.mark.parametrize("pinned", ["games", "*"])
def test_a_model_removed_while_pinned_is_served_until_the_pin_ends(
    tmp_path, monkeypatch, models, pinned
):
    def served(*names, **pins):
        save_models(tmp_path, games=names)
        save(pin, json.dumps(pins))
        clock.advance(11)
        service.publisher.refresh()
        return weights_in(json.loads(version_now(service, "games").content))

    clock, pin = FakeClock(monkeypatch, 1_800_000_000), tmp_path / "pin.json"
    save_models(tmp_path, games=("low", "high", "bad"))
    results, files = FolderSelectionReader(str(tmp_path / "live")), (tmp_path / models, pin)
    service = FloorsService(results, *map(str, files), None, str(tmp_path / "published"))
    assert served("low", "high", "bad", **{pinned: "high"}) == {"high": 100}
    assert served("low", "bad", **{pinned: "high"}) == {"high": 100}
    assert served("low", "bad", "newer", **{pinned: "high", "news": "low"}) == {"high": 100}
    (problem,) = service.allocator.problems()
    assert "lack high, so its floors stay until the pin ends" in problem
    assert served("low", "bad", "newer", **{pinned: "newer"}) == {"newer": 100}
    assert served("low", "bad") == {"low": 50, "bad": 50} and not service.allocator.problems()


def test_an_edit_may_not_make_explore_too_high(tmp_path):
    models = save_models(tmp_path, news=("a", "b", "c"), games=("d", "e", "f"))
    allocator = TrafficAllocator(models, None, 0.6, None)
    assert not [*allocator.problems(), *allocator.warnings()]
    save_models(tmp_path, news=("a", "b"))
    allocator.refresh_models()
    (problem,) = allocator.problems()
    assert "news.json: with 2 groups, --explore would leave" in problem
    assert allocator.models.get("news").names == ("a", "b", "c")
