"""Under `forecast`, a floors file's weights are the Selector's shares for the time it is served."""

import json
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet
import pytest

from ftbi import Selector, Settings
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.prebid import allocation
from ftbi.prebid.service import FloorsService
from ftbi.schemas.times import DAY
from tests.support.logs import ftbi, save
from tests.support.serving import FakeClock, weights_in, weights_now
from tests.support.simulations.closed_loop import model
from tests.support.simulations.markets import as_table, at, market

pytestmark = pytest.mark.xdist_group("forecast floors")

DAYS, DELAY = 6, timedelta(hours=1)
MORNING, EVENING = 24 * DAYS + 6, 24 * DAYS + 18
HOURS = (*range(24 * DAYS, 24 * DAYS + 48, 3), 24 * (DAYS + 91))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """a2 is the better in the mornings, and a1 in the evenings."""
    folder = tmp_path_factory.mktemp("forecast")
    table = as_table(*market(DAYS, 5000, lambda t: 0.3 * np.sin(2 * np.pi * t / DAY)), split=True)
    pyarrow.parquet.write_table(table, folder / "log.parquet")
    options = "--algorithms", "a1,a2", "--policy", "forecast", "--delay", "1h"
    assert ftbi("replay", folder / "log.parquet", "--out", folder / "run", *options) == 0
    selector = Selector(Settings(policy="forecast", split=True, delay=DELAY))
    selector.learn(table)

    def percentages(hour):
        shares = selector.shares("p", at(hour), at(hour) + DELAY)
        return {name: round(100 * share) for name, share in shares.items()}

    models = save(folder / "models.json", json.dumps(model()))
    return SimpleNamespace(run=folder / "run", models=models, percentages=percentages)


@pytest.fixture
def set_clock(monkeypatch):
    clock = FakeClock(monkeypatch, at(0).timestamp())

    def to(hour):
        clock.advance(at(hour).timestamp() - clock.now)

    return to


def exported_weights(learned, out, *options):
    assert ftbi("floors", learned.run, "--models", learned.models, "--out", out, *options) == 0
    return weights_in(json.loads((out / "p.json").read_text()))


def test_files_follow_the_day_with_no_new_log(learned, set_clock, tmp_path, capsys):
    found = {}
    for hour in HOURS:
        set_clock(hour)
        found[hour] = exported_weights(learned, tmp_path)
    assert found == {hour: learned.percentages(hour) for hour in HOURS}
    assert found[MORNING] == {"a1": 2, "a2": 98} and found[EVENING] == {"a1": 98, "a2": 2}
    assert found[HOURS[-1]] == {"a1": 50, "a2": 50}
    assert capsys.readouterr().out.count("over 90 days old") == 1


def test_the_expiry_warning_gives_the_policys_own_ttl(
    learned, set_clock, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(allocation, "policy_named", lambda _: SimpleNamespace(state_ttl=7 * DAY))
    set_clock(HOURS[-1])
    exported_weights(learned, tmp_path)
    assert "over 7 days old" in capsys.readouterr().out


def test_explore_overrides_the_shares_but_not_the_leader(learned, set_clock, tmp_path):
    for hour, weights in ((MORNING, {"a1": 30, "a2": 70}), (EVENING, {"a1": 70, "a2": 30})):
        set_clock(hour)
        assert exported_weights(learned, tmp_path, "--explore", "30%") == weights


def test_the_server_computes_shares_on_request(learned, set_clock, tmp_path):
    results = FolderSelectionReader(str(learned.run))
    service = FloorsService(results, str(learned.models), None, None, str(tmp_path))
    for hour in HOURS:
        set_clock(hour)
        assert weights_now(service, "p") == learned.percentages(hour)


@pytest.mark.parametrize(
    "damage",
    [
        *({"version": 2}, {"leads": []}, {"leads": None}, {"as_of_micros": 10**30}),
        *({"fade_seconds": float("nan")}, {"fade_seconds": 0}),
    ],
)
def test_a_damaged_forecast_leaves_the_last_good_floors(learned, set_clock, tmp_path, damage):
    results = FolderSelectionReader(str(learned.run))
    service = FloorsService(results, str(learned.models), None, None, str(tmp_path))
    set_clock(MORNING)
    good = weights_now(service, "p")
    results.selections["p"]["forecast"].update(damage)
    set_clock(EVENING)
    assert weights_now(service, "p") == good and "damaged" in service.publisher.problems()[0]
