"""Options that apply to all publishers are checked against each one's own models."""

import json

from ftbi.prebid.allocation import TrafficAllocator
from tests.support.logs import ftbi, save
from tests.support.serving import weights_in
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
    assert "of 1 of the publishers, such as low for games" in capsys.readouterr().out
    assert weights_in(json.loads((out / "news.json").read_text())) == {"low": 100}

    allocator = TrafficAllocator(models, str(pin), None, None)
    (problem,) = allocator.problems()
    assert problem.startswith("a pin is not in force")
    save(pin, '{"*": "low", "games": "base"}')
    allocator.refresh_pins()
    assert not allocator.problems()


def test_an_edit_may_not_make_explore_too_high(tmp_path):
    models = save_models(tmp_path, news=("a", "b", "c"), games=("d", "e", "f"))
    allocator = TrafficAllocator(models, None, 0.6, None)
    assert not [*allocator.problems(), *allocator.warnings()]
    save_models(tmp_path, news=("a", "b"))
    allocator.refresh_models()
    (problem,) = allocator.problems()
    assert "news.json: with 2 groups, --explore would leave" in problem
    assert allocator.models.get("news").names == ("a", "b", "c")
