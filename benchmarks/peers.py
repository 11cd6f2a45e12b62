"""Vowpal Wabbit, river and MABWiser beside FTBI and auto: lift and time on the same auctions.

Needs `ftbi[peers]`. Every peer sees every algorithm's revenue, as FTBI does, and is tuned in
hindsight on the auctions that it is scored on. Its input is prepared outside the timed loop.
Times are processor time, which a busy machine inflates less than wall time.
"""

# pyright: reportMissingImports=false

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import vowpalwabbit
from mabwiser.mab import MAB, LearningPolicy
from policies import Case, earnings, public, simulated
from river import base, ensemble, optim

from ftbi.learners import LEARNERS, Learner

Served = tuple[np.ndarray, float]
"""Each auction's choice or mixture, and the seconds that they took."""


def _costs(revenue: np.ndarray) -> list[list[float]]:
    """What each algorithm lost to the auction's best, in the input's unit."""
    return ((revenue.max(axis=1, keepdims=True) - revenue) / 1e6).tolist()


def vowpal_wabbit(rate: float, revenue: np.ndarray) -> Served:
    """`learn` leaves behind the prediction from before its update, which saves a call."""
    options = f"--csoaa {revenue.shape[1]} --power_t 0 --sgd -l {rate} --quiet"
    model: Any = vowpalwabbit.Workspace(options)
    check = vowpalwabbit.Workspace(options)
    lines = [
        " ".join(f"{k}:{cost:.6f}" for k, cost in enumerate(row, 1)) + " |"
        for row in _costs(revenue)
    ]
    choices, began = [], time.process_time()
    for line in lines:
        example = model.parse(line)
        model.learn(example)
        choices.append(example.get_costsensitive_prediction())
        model.finish_example(example)
    seconds = time.process_time() - began
    for line, choice in zip(lines[:200], choices, strict=False):
        assert check.predict("|") == choice, "the prediction has seen its own auction"
        check.learn(line)
    return np.array(choices) - 1, seconds


class _Cost(base.Regressor):
    """Predicts an algorithm's cost. Against a target of 0, its absolute error is that cost."""

    def __init__(self, algorithm: int) -> None:
        self.algorithm = algorithm

    def learn_one(self, x: Any, y: Any) -> None:
        pass

    def predict_one(self, x: Any) -> float:
        return x[self.algorithm]


def river(setting: tuple[float, str], revenue: np.ndarray) -> Served:
    """Serves the mixture of EWARegressor's weights, or the heaviest algorithm."""
    rate, serve = setting
    algorithms = revenue.shape[1]
    model: Any = ensemble.EWARegressor(
        [_Cost(k) for k in range(algorithms)], optim.losses.Absolute(), rate
    )
    rows = [dict(enumerate(row)) for row in _costs(revenue)]
    weights, began = [], time.process_time()
    for row in rows:
        weights.append(tuple(model.weights))
        model.learn_one(row, 0.0)
    seconds = time.process_time() - began
    table = np.array(weights)
    if serve == "heaviest":
        return table.argmax(axis=1), seconds
    table[table.sum(axis=1) == 0] = 1  # At a high rate every weight can underflow.
    return table / table.sum(axis=1, keepdims=True), seconds


def mabwiser(window: int | None, revenue: np.ndarray) -> Served:
    """Greedy, since nothing needs exploring. It cannot forget, so it is refitted on a window."""
    algorithms = revenue.shape[1]
    model: Any = MAB(list(range(algorithms)), LearningPolicy.EpsilonGreedy(epsilon=0.0))
    arms, rewards = np.tile(np.arange(algorithms), len(revenue)), revenue.ravel() / 1e6
    fit, span = (model.fit, window) if window else (model.partial_fit, 1)
    choices, began = [0], time.process_time()
    for t in range(1, len(revenue)):
        recent = slice(max(t - span, 0) * algorithms, t * algorithms)
        fit(arms[recent], rewards[recent])
        choices.append(model.predict())
    return np.array(choices), time.process_time() - began


def kernel(learner: Learner, revenue: np.ndarray) -> Served:
    times, began = np.zeros(len(revenue), np.int64), time.process_time()
    step = learner.advance(learner.start(revenue.shape[1]), revenue, times)
    return step.choices[:-1], time.process_time() - began


def one_at_a_time(learner: Learner, revenue: np.ndarray) -> Served:
    """A call from Python for each auction, which is how the peers are timed."""
    rows, times = list(revenue[:, None]), np.zeros(1, np.int64)
    state, choices, began = learner.start(revenue.shape[1]), [], time.process_time()
    for row in rows:
        choice, _, state = learner.advance(state, row, times)
        choices.append(choice[0])
    return np.array(choices), time.process_time() - began


PEERS: dict[str, tuple[Callable[[Any, np.ndarray], Served], list]] = {
    "Vowpal Wabbit": (vowpal_wabbit, [2.0**power for power in range(-12, 4)]),
    "river": (river, [(1e-4, "heaviest"), *((4.0**power, "mixture") for power in range(-5, 6))]),
    "MABWiser": (mabwiser, [1, 8, 32, 128, 512, None]),
}


def measure(case: Case, serve: Callable[[np.ndarray], Served]) -> tuple[float, float]:
    """Lift over FTL in percent, and nanoseconds a decision."""
    earned = baseline = seconds = rounds = 0.0
    for times, revenue in (e for publisher in case.publishers for e in publisher):
        served, elapsed = serve(revenue)
        rows = np.arange(len(revenue))
        earned += (served * revenue if served.ndim == 2 else revenue[rows, served]).sum()
        baseline += earnings("ftl", (times, revenue))
        seconds, rounds = seconds + elapsed, rounds + len(revenue)
    return 100 * (earned / baseline - 1), 1e9 * seconds / rounds


def print_table(corner: str, cases: list[Case], columns: dict[str, np.ndarray], spec: str) -> None:
    print(f"\n| {corner} |", *(f"{name} |" for name in columns))
    print("| --- |" + " ---: |" * len(columns))
    for row, case in enumerate(cases):
        print(f"| {case.name} |", *(f"{values[row]:{spec}} |" for values in columns.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--publishers", type=int, default=3, help="in each simulated case")
    options = parser.parse_args()
    chosen = ("1 regime a day", "12 regimes a day", "100 regimes a day", "3 regimes a day, 8 days")
    cases = [
        case._replace(name=f"Simulated: {case.name}")
        for case in simulated(options.publishers, seed=2025)
        if case.name in chosen or case.name.startswith("5 algorithms")
    ]
    cases += public(options.data) if options.data else ()
    runs = {
        "FTBI": [partial(kernel, LEARNERS["ftbi"])] * 6,
        "auto": [partial(kernel, LEARNERS["auto"])] * 6,
        "FTBI, a call an auction": [partial(one_at_a_time, LEARNERS["ftbi"])] * 2,
        **{name: [partial(peer, s) for s in settings] for name, (peer, settings) in PEERS.items()},
    }
    # Each is indexed by case, setting, and lift or time. The fastest setting gives the time.
    results = {
        name: np.array([[measure(case, serve) for serve in serves] for case in cases])
        for name, serves in runs.items()
    }
    lift = {name: results[name][:, :, 0].max(axis=1) for name in ("FTBI", "auto", *PEERS)}
    cost = {name: result[:, :, 1].min(axis=1) for name, result in results.items()}
    by_rate = results["Vowpal Wabbit"][:, :, 0]
    # The best single rate, two ways: by rank, and by mean lift, which the largest lifts decide.
    single = by_rate.argsort(axis=1).argsort(axis=1).sum(axis=0).argmax()
    lift[f"Vowpal Wabbit at {PEERS['Vowpal Wabbit'][1][single]:.2g}"] = by_rate[:, single]
    widest = by_rate.mean(axis=0).argmax()
    lift[f"Vowpal Wabbit at {PEERS['Vowpal Wabbit'][1][widest]:.2g}"] = by_rate[:, widest]
    lift["auto − best peer"] = lift["auto"] - np.max([lift[name] for name in PEERS], axis=0)
    print_table("lift over FTL, %", cases, lift, "+.2f")
    cost["fastest peer ÷ FTBI"] = np.min([cost[name] for name in PEERS], axis=0) / cost["FTBI"]
    print_table("ns a decision", cases, cost, ",.0f")
    for name, (_, settings) in PEERS.items():
        best = results[name][:, :, 0].argmax(axis=1)
        print(f"{name}'s best setting in each row: {[settings[index] for index in best]}")


if __name__ == "__main__":
    main()
