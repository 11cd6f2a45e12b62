"""`--holdout`: the incumbent's least share."""

import json
import random
from fractions import Fraction

import pytest

from ftbi.prebid.holdout import check_holdout, with_holdout
from ftbi.prebid.models import Model
from ftbi.schemas.errors import InputError
from tests.support.drivers import DRIVERS, Serve, dictate_shares
from tests.support.logs import ftbi, save
from tests.support.serving import FakeClock, weights_in
from tests.support.simulations.closed_loop import model

NEWS = "news.example"


@pytest.fixture
def models(tmp_path):
    return save(tmp_path / "models.json", json.dumps(model()))


@pytest.fixture
def clock(monkeypatch):
    dictate_shares(monkeypatch)
    return FakeClock(monkeypatch)


def least_share(weights, skip_rates=None):
    """Of the first group, under either draw rule, with and without the skipped auctions."""
    rates, on_server = skip_rates or [0] * len(weights), [*weights]
    on_server[weights.index(min(filter(None, weights)))] += 1
    odds = (
        *(weights, on_server),
        [w * (100 - rate) for w, rate in zip(weights, rates, strict=True)],
        [w * Fraction(100 - r, 101) if r else w for w, r in zip(on_server, rates, strict=True)],
    )
    return min(Fraction(each[0]) / sum(each) for each in odds)


@pytest.mark.parametrize("groups", [2, 3, 6, 64])
def test_whole_weights_hold_it_under_both_draw_rules(groups):
    rng, raised = random.Random(groups), 0
    for _ in range(60):
        data = model([f"a{k}" for k in range(groups)])
        rates = [rng.choice((0, 0, 0, 5, 60)) for _ in range(groups)]
        for group, rate in zip(data["modelGroups"], rates, strict=True):
            group["skipRate"] = rate
        source, holdout = Model(data), Fraction(rng.randrange(1, 1000), 1000)
        if least_share([100] + [1] * (groups - 1), rates) < holdout:
            with pytest.raises(InputError, match="is too high"):
                check_holdout("models.json", source, float(holdout))
            continue
        check_holdout("models.json", source, float(holdout))
        weights = (rng.randrange(40), *(rng.randrange(1, 101) for _ in range(groups - 1)))
        found = with_holdout(source, weights, float(holdout))
        assert least_share(found, rates) >= holdout and min(found) >= 1 and max(found) <= 100
        if weights[0] and least_share(weights, rates) >= holdout:
            assert found == weights
            continue
        raised += 1
        scale = max(found[1:]) / max(weights[1:])
        assert all(abs(a - b * scale) <= 1 for a, b in zip(found[1:], weights[1:], strict=True))
        if groups < 64:
            assert least_share(found, rates) < holdout + 0.04
    assert raised > 10


@pytest.mark.parametrize("kind", DRIVERS)
def test_it_is_never_too_small_a_change_and_only_a_pin_overrides_it(kind, models, clock, tmp_path):
    out, pin = tmp_path / "out", save(tmp_path / "pin.json", "{}")
    kind(models, out).publish({NEWS: 0.19})
    (driver := kind(models, out, pin=pin, holdout=0.2)).publish({NEWS: 0.19})
    assert weights_in(driver.file()) == {"a1": 20, "a2": 80}
    for pins, weights in (({"*": "a2"}, {"a2": 100}), ({}, {"a1": 20, "a2": 80})):
        save(pin, json.dumps(pins))
        driver.publish({NEWS: 0})
        assert weights_in(driver.file()) == weights


@pytest.mark.parametrize("kind", DRIVERS)
def test_weights_from_before_a_restart_are_raised(kind, models, clock, tmp_path):
    kind(models, tmp_path / "out").publish({NEWS: 0.02})
    (driver := kind(models, tmp_path / "out", holdout=0.7)).publish({})
    assert 0.7 <= least_share([*weights_in(driver.file()).values()]) < 0.71


def test_so_are_the_last_good_weights_of_a_damaged_selection(models, clock, tmp_path):
    DRIVERS[1](models, tmp_path / "out").publish({NEWS: 0.02})
    (driver := DRIVERS[1](models, tmp_path / "out", holdout=0.1)).publish({NEWS: (7, 7)})
    assert weights_in(driver.file()) == {"a1": 10, "a2": 90}


def test_the_incumbent_is_the_first_group_of_the_models_file(clock, tmp_path):
    models = save(tmp_path / "models.json", json.dumps(model(["a2", "a1"])))
    (driver := Serve(models, tmp_path / "out", holdout=0.6)).publish({NEWS: 0.9})
    for publisher in (NEWS, "unknown.example"):
        assert weights_in(driver.file(publisher)) == {"a2": 100, "a1": 65}


def test_an_edit_that_cannot_hold_it_leaves_the_last_good_floors(models, clock, tmp_path):
    (driver := Serve(models, tmp_path / "out", holdout=0.2)).publish({NEWS: 0.1})
    before, data = driver.content(), model()
    data["modelGroups"][0]["skipRate"] = 100
    save(models, json.dumps(data))
    driver.publish({})
    assert driver.content() == before
    assert "--holdout 20% is too high" in driver.service.publisher.problems()[0]


def test_the_option(models, tmp_path, capsys):
    floors = "floors", "--models", models, "--out", tmp_path / "out", "--publisher", NEWS
    stream = "stream", "--from", tmp_path, "--to", tmp_path / "out"
    for command, message in (
        *(((*floors, f"--holdout={bad}"), "a share below 100%") for bad in ("10", "100%", "-1%")),
        ((*floors, "--holdout=99%"), "a1 can be sure of 98%"),
        (("serve", tmp_path, "--holdout=10%"), "needs --models"),
        (("serve", tmp_path, "--keep=1d"), "needs --models"),
        ((*stream, "--holdout=10%"), "goes with --models"),
        ((*stream, "--keep=1d"), "goes with --models"),
    ):
        assert ftbi(*command) == 2 and message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert ftbi(*floors, "--holdout=60%", "--explore=10%") == 0
    assert "a1 100, a2 65" in capsys.readouterr().out
