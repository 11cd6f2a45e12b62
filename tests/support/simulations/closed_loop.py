"""A simulated day of Prebid Server: fetch the file, serve by its weights, log, learn, publish."""

import json
from typing import NamedTuple

import numpy as np

from ftbi.experiments.first_price import expected_revenue, first_price_revenue
from ftbi.learners import LEARNERS
from ftbi.prebid.allocation import TrafficAllocator
from ftbi.schemas.settings import Settings
from ftbi.schemas.times import DAY, SECOND
from tests.support.logs import START
from tests.support.simulations.trials import as_logged

ALGORITHMS = ("a1", "a2")
LATENESS = 60 * SECOND


def model(algorithms=ALGORITHMS):
    groups = [
        {
            "modelVersion": name,
            "modelWeight": 50,
            "schema": {"fields": ["mediaType", "size"]},
            "values": {"banner|300x250": 0.25 + k, "*|*": 0.125 + k},
        }
        for k, name in enumerate(algorithms)
    ]
    return {"currency": "USD", "floorsSchemaVersion": 2, "modelGroups": groups}


def selection(algorithm, publisher="news.example"):
    record = {"timestamp": START, "settled": START, "rounds": 1, "forecast": None}
    record |= {"segment": None, "turnover_micros": 0}
    record["algorithms"] = [*dict.fromkeys((*ALGORITHMS, algorithm))]
    return {"publisher": publisher, "algorithm": algorithm, **record}


def server_shares(data):
    """Prebid Server draws from 0 to the total inclusive, which adds 1 to the lowest weight."""
    odds = {group["modelVersion"]: group["modelWeight"] for group in data["modelGroups"]}
    odds[min(odds, key=odds.get)] += 1
    return np.array([odds.get(name, 0) for name in ALGORITHMS]) / sum(odds.values())


class Revenues(NamedTuple):
    loop: float
    even: float
    best_single: float
    unexplored: float
    """With the same selections, if the selected algorithm had got all the traffic."""
    oracle: float


def run_day(folder, rng, auctions, regimes, fetch_seconds, policy, explore=0.1):
    (folder / "models.json").write_text(json.dumps(model()))
    settings = Settings(algorithms=ALGORITHMS, policy=policy, split=True)
    allocator = TrafficAllocator(str(folder / "models.json"), None, explore, settings)
    floors_model = allocator.models.get(None)
    times = np.sort(rng.integers(0, DAY, auctions))
    # The regime changes at random moments, not when a fetch is due.
    change_points = (np.arange(1, regimes) + rng.uniform(-0.35, 0.35, regimes - 1)) * DAY / regimes
    thin = np.searchsorted(change_points, times) % 2 == 1
    revenue, log = first_price_revenue(rng, thin), np.zeros((auctions, 4), np.int64)
    state, selected, learned = LEARNERS[policy].start(2), 0, 0
    selections, period = np.zeros(auctions, int), fetch_seconds * SECOND
    for now in range(0, DAY, period):
        start, end, known = times.searchsorted([now, now + period, now - LATENESS])
        if known > learned:
            choices, _, state = LEARNERS[policy].step(state, log[learned:known, :2])
            selected, learned = choices[-1], known
        weights = allocator.weights("p", floors_model, [selection(ALGORITHMS[selected], "p")])
        file = floors_model.render(weights, now // SECOND)
        shares = server_shares(json.loads(b"".join(file)))
        drawn = (rng.random(end - start) >= shares[0]).astype(int)
        log[start:end], selections[start:end] = (
            as_logged(revenue[start:end], drawn, shares),
            selected,
        )
    rows = np.arange(auctions)
    return Revenues(
        revenue[rows, log[:, 2]].sum(),
        revenue.sum() / 2,
        revenue.sum(axis=0).max(),
        revenue[rows, selections].sum(),
        revenue[rows, expected_revenue(thin).argmax(axis=1)].sum(),
    )


def run_days(folder, days, *day, seed=0, **options):
    """Each field holds an array, with an entry for each day."""
    rng = np.random.default_rng(seed)
    return Revenues(*np.array([run_day(folder, rng, *day, **options) for _ in range(days)]).T)
