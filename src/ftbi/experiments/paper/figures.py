"""The paper's figures, each with the data that it plots. Only this module needs matplotlib."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .earnings import NAMES, lift, running_difference
from .exchange import Publisher
from .synthetic import Sweep
from .thresholds import ThresholdTest
from .timing import ROUNDS

# The Okabe-Ito palette, with markers that also distinguish the policies in greyscale.
_COLOURS = {"ftbi": "#0072b2", "anh": "#d55e00", "auto": "#009e73"}
_LINES = {"ftbi": "o-", "anh": "s-", "auto": "^:"}


class Exhibit(NamedTuple):
    """Written as `name`.svg and `name`.csv."""

    name: str
    title: str
    caption: str
    svg: bytes
    rows: list[dict[str, Any]]


def _panels(title: str, rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10.5, 0.4 + 3.3 * rows), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color="#e6e6e6")
        panel.set_axisbelow(True)
    return figure, panels


def _exhibit(name: str, figure: Figure, caption: str, rows: list[dict[str, Any]]) -> Exhibit:
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": name}):  # The same seed gives the same bytes.
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return Exhibit(name, figure.get_suptitle(), caption, svg.getvalue(), rows)


def _set_x_ticks(panel: Any, values: Sequence[float]) -> None:
    """Puts x ticks at the values that were run, on a log scale if their range is wide."""
    panel.set_xscale("log" if values[-1] >= 16 * values[0] else "linear")
    panel.set_xticks(values, [f"{value:,g}" for value in values])
    panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def regret(name: str, title: str, sweeps: dict[str, Sweep]) -> Exhibit:
    figure, panels = _panels(title, *((2, 2) if len(sweeps) == 4 else (1, len(sweeps))))
    rows = []
    for panel, (key, (design, total, after_shift)) in zip(panels, sweeps.items(), strict=True):
        for policy, label in NAMES.items():
            means, deviations = total[policy].mean(axis=1), total[policy].std(axis=1, ddof=1)
            style = {"fmt": _LINES[policy], "color": _COLOURS[policy], "elinewidth": 0.8}
            panel.errorbar(design.values, means, deviations, label=label, capsize=3, **style)
            rows += [
                {
                    "sweep": key,
                    "value": value,
                    "policy": policy,
                    "regret_mean": means[point],
                    "regret_deviation": deviations[point],
                    "regret_after_first_shift_mean": after_shift[policy][point].mean(),
                }
                for point, value in enumerate(design.values)
            ]
        _set_x_ticks(panel, design.values)
        panel.set(title=design.title, xlabel=design.axis, ylabel="regret")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = "Lower is better. Means over the repeats, with bars of one standard deviation."
    return _exhibit(name, figure, caption, rows)


def running_time(seconds: dict[str, np.ndarray]) -> Exhibit:
    figure, (total, each) = _panels("Running time on synthetic rewards", 1, 2)
    rows = []
    for policy, label in NAMES.items():
        fastest = seconds[policy].min(axis=1)
        for panel, values in ((total, fastest), (each, 1e9 * fastest / ROUNDS)):
            panel.loglog(ROUNDS, values, _LINES[policy], color=_COLOURS[policy], label=label)
        rows += [
            {"rounds": rounds, "policy": policy, "seconds_least": best, "seconds_deviation": sd}
            for rounds, best, sd in zip(
                ROUNDS, fastest, seconds[policy].std(axis=1, ddof=1), strict=True
            )
        ]
    for panel, title, unit in ((total, "Total", "seconds"), (each, "Per round", "nanoseconds")):
        _set_x_ticks(panel, ROUNDS.tolist())
        panel.set(title=title, xlabel="rounds (two segments)", ylabel=unit)
    total.legend()
    caption = (
        "The fastest repeat, on the machine that made this page: the only numbers that the seed "
        "does not fix. Short runs show the fixed cost of a call from Python."
    )
    return _exhibit("running_time", figure, caption, rows)


def public_difference(tests: dict[str, ThresholdTest]) -> Exhibit:
    figure, panels = _panels("Public data: which system is ahead", 1, len(tests))
    rows = []
    for panel, (key, test) in zip(panels, tests.items(), strict=True):
        rounds, difference = running_difference(test.revenue, 1000)
        source = test.series.source
        panel.plot(rounds, difference, color="#333333", linewidth=1)
        panel.set(title=f"{source.title}, threshold {source.threshold:g}", xlabel="round")
        panel.set(ylabel="total reward, above − not above")
        rows += [
            {"data": key, "round": at, "difference": value}
            for at, value in zip(rounds, difference, strict=True)
        ]
    caption = "The curve rises while the series is above its threshold, and falls while it is not."
    return _exhibit("public_difference", figure, caption, rows)


def public_lift(tests: dict[str, ThresholdTest]) -> Exhibit:
    figure, panels = _panels("Public data: lift over FTL", 1, len(tests))
    rows = []
    for panel, (key, test) in zip(panels, tests.items(), strict=True):
        lifts = {policy: lift(test.earned, policy, "ftl") for policy in test.earned}
        bars = panel.bar(
            list(NAMES.values()), [lifts[p] for p in NAMES], 0.6, color=[_COLOURS[p] for p in NAMES]
        )
        panel.bar_label(bars, fmt="%+.1f%%")
        panel.margins(y=0.1)
        panel.set(title=test.series.source.title, ylabel="lift over FTL, %")
        rows += [
            {"data": key, "policy": p, "reward": test.earned[p], "lift_vs_ftl_percent": lifts[p]}
            for p in lifts
        ]
    caption = "Each series is one experiment. Missing measurements are left out."
    return _exhibit("public_lift", figure, caption, rows)


def exchange_lift(publishers: list[Publisher]) -> Exhibit:
    figure, panels = _panels("Simulated auctions: FTBI's daily lift", 1, 2)
    labels = [f"{p.name}\n{'switching' if p.switching else 'steady'}" for p in publishers]
    for panel, baseline in zip(panels, ("anh", "ftl"), strict=True):
        lifts = [publisher.lifts(baseline) for publisher in publishers]
        median = {"color": _COLOURS["ftbi"], "linewidth": 2}
        panel.boxplot(lifts, whis=(10, 90), tick_labels=labels, medianprops=median)
        panel.axhline(0, color="#777777", linewidth=0.8)
        panel.set(title=f"Over {baseline.upper()}", ylabel="lift, %")
    rows = [
        {
            "simulated_publisher": publisher.name,
            "day": day + 1,
            "auctions": len(publisher.revenue[day]),
            **{f"revenue_{policy}": amount for policy, amount in earned.items()},
            **{f"lift_vs_{b}_percent": lift(earned, "ftbi", b) for b in ("anh", "ftl")},
        }
        for publisher in publishers
        for day, earned in enumerate(publisher.earned)
    ]
    caption = "Eight days each. Boxes span the 25th to 75th percentile, whiskers the 10th to 90th."
    return _exhibit("simulated_exchange_lift", figure, caption, rows)


def exchange_difference(publishers: list[Publisher]) -> Exhibit:
    figure, panels = _panels("Simulated auctions: which algorithm is ahead", 2, 2)
    rows = []
    for panel, publisher in zip(panels, publishers, strict=True):
        for day, revenue in enumerate(publisher.revenue[:4], 1):
            rounds, difference = running_difference(revenue, 200)
            panel.plot(rounds, difference, linewidth=1, label=f"day {day}")
            rows += [
                {
                    "simulated_publisher": publisher.name,
                    "day": day,
                    "round": at,
                    "difference": value,
                }
                for at, value in zip(rounds, difference, strict=True)
            ]
        panel.set(title=publisher.name, xlabel="round")
        panel.set(ylabel="total revenue, a1 − a2")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = "The first four days. A curve rises while a1 is better, and falls while a2 is."
    return _exhibit("simulated_exchange_difference", figure, caption, rows)
