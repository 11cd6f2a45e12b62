"""A simulated day of Prebid Server: fetch the file, serve by its weights, log, learn, publish."""

import json
from typing import NamedTuple

import numpy as np
from trials import as_logged

from ftbi.experiments.first_price import expected_revenue, first_price_revenue
from ftbi.learners import LEARNERS
from ftbi.prebid.traffic import Traffic
from ftbi.schemas.settings import Settings
from ftbi.schemas.times import DAY, SECOND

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


def server_shares(data):
    """The server draws from 0 to the total weight inclusive; the spare lot is the lightest's."""
    lots = {group["modelVersion"]: group["modelWeight"] for group in data["modelGroups"]}
    lots[min(lots, key=lots.get)] += 1
    return np.array([lots.get(name, 0) for name in ALGORITHMS]) / sum(lots.values())


class Earned(NamedTuple):
    loop: float
    even: float
    best_single: float
    unexplored: float
    """Had the selected algorithm got all the traffic, with the same selections."""
    oracle: float


def run_day(folder, rng, auctions, regimes, fetch_seconds, policy, explore=0.1):
    (folder / "models.json").write_text(json.dumps(model()))
    settings = Settings(algorithms=ALGORITHMS, policy=policy, split=True)
    traffic = Traffic(str(folder / "models.json"), None, explore, settings)
    ours = traffic.models.of(None)
    times = np.sort(rng.integers(0, DAY, auctions))
    # The market turns at random moments, not when a fetch is due.
    turns = (np.arange(1, regimes) + rng.uniform(-0.35, 0.35, regimes - 1)) * DAY / regimes
    thin = np.searchsorted(turns, times) % 2 == 1
    revenue, log = first_price_revenue(rng, thin), np.zeros((auctions, 4), np.int64)
    state, selected, learned = LEARNERS[policy].start(2), 0, 0
    selections, period = np.zeros(auctions, int), fetch_seconds * SECOND
    for now in range(0, DAY, period):
        start, end, known = times.searchsorted([now, now + period, now - LATENESS])
        if known > learned:
            choices, _, state = LEARNERS[policy].step(state, log[learned:known, :2])
            selected, learned = choices[-1], known
        selection = {"publisher": "p", "algorithm": ALGORITHMS[selected], "forecast": None}
        file = ours.parts(traffic.weights("p", ours, selection, None), now // SECOND)
        shares = server_shares(json.loads(b"".join(file)))
        drawn = (rng.random(end - start) >= shares[0]).astype(int)
        log[start:end], selections[start:end] = (
            as_logged(revenue[start:end], drawn, shares),
            selected,
        )
    rows = np.arange(auctions)
    return Earned(
        revenue[rows, log[:, 2]].sum(),
        revenue.sum() / 2,
        revenue.sum(axis=0).max(),
        revenue[rows, selections].sum(),
        revenue[rows, expected_revenue(thin).argmax(axis=1)].sum(),
    )


def run_days(folder, days, *day, seed=0, **options):
    """Each field holds an array, with an entry for each day."""
    rng = np.random.default_rng(seed)
    return Earned(*np.array([run_day(folder, rng, *day, **options) for _ in range(days)]).T)
