"""The paper and docs/method.md, transcribed with no thought of speed. The kernels must agree."""

import math
from collections import defaultdict


def break_tie(best, previous):
    return previous if previous in best else min(best)


def active(t):
    """ACT(t): the intervals [i 2^n, (i + 1) 2^n - 1], i >= 1, that contain t."""
    sizes = [2**n for n in range(t.bit_length())]
    return [(t // size * size, (t // size + 1) * size - 1) for size in sizes]


def ftbi(revenue, algorithms):
    """For each round, and one more: (choice, interval, weight)."""
    weights, choice, rounds = defaultdict(int), 0, []
    for t in range(1, len(revenue) + 2):
        pairs = [(k, interval) for k in range(algorithms) for interval in active(t)]
        top = max(weights[pair] for pair in pairs)
        choice = break_tie({k for k, i in pairs if weights[k, i] == top}, choice)
        winners = [i for i in active(t) if weights[choice, i] == top]
        rounds.append((choice, max(winners, key=lambda i: i[1] - i[0]), top))
        if t <= len(revenue):
            for k, interval in pairs:
                weights[k, interval] += revenue[t - 1][k] - revenue[t - 1][choice]
    return rounds


def ftl(revenue, algorithms):
    totals, choices = [0] * algorithms, [0]
    for row in revenue:
        totals = [total + amount for total, amount in zip(totals, row, strict=True)]
        leaders = {k for k in range(algorithms) if totals[k] == max(totals)}
        choices.append(break_tie(leaders, choices[-1]))
    return choices


def anh(revenue, algorithms):
    def phi(r, c):
        return math.exp(max(r, 0) ** 2 / (3 * c))

    copies, spread, mixtures = {}, 0, []
    for t in range(1, len(revenue) + 2):
        copies[t] = [[0.0, 0.0] for _ in range(algorithms)]
        copies = {s: copy for s, copy in copies.items() if t <= s + 4 * (s & -s) + 1}
        p = [0.0] * algorithms
        for s, copy in copies.items():
            for k, (r, c) in enumerate(copy):
                p[k] += (phi(r + 1, c + 1) - phi(r - 1, c + 1)) / 2 / s**2
        p = [weight / sum(p) for weight in p]
        mixtures.append(p)
        if t > len(revenue) or len(set(revenue[t - 1])) == 1:
            continue
        row = revenue[t - 1]
        spread = max(spread, max(row) - min(row))
        expected = sum(share * amount for share, amount in zip(p, row, strict=True))
        for copy in copies.values():
            for k in range(algorithms):
                copy[k][0] += (row[k] - expected) / spread
                copy[k][1] += abs(row[k] - expected) / spread
    return mixtures


def auto(revenue, algorithms):
    """For each round, and one more: (choice, rule, what the rule has earned beyond FTBI)."""
    picks = {"ftbi": [k for k, _, _ in ftbi(revenue, algorithms)], "ftl": ftl(revenue, algorithms)}
    for memory in (2**n for n in range(13, -1, -1)):
        scores, choices = [0] * algorithms, [0]
        for row in revenue:
            scores = [s - s // memory + amount for s, amount in zip(scores, row, strict=True)]
            leaders = {k for k in range(algorithms) if scores[k] == max(scores)}
            choices.append(break_tie(leaders, choices[-1]))
        picks[f"memory_{memory}"] = choices
    earned, majority, gaps, rounds = dict.fromkeys(picks, 0), "memory_128", [], []
    for t in range(len(revenue) + 1):
        if earned[majority] < max(earned.values()):
            majority = max(earned, key=earned.get)
        average_gap = sum(gaps) // len(gaps) if gaps else 0
        rule = (
            majority if earned[majority] - earned["memory_128"] > 4 * average_gap else "memory_128"
        )
        rounds.append((picks[rule][t], rule, earned[rule] - earned["ftbi"]))
        if t < len(revenue):
            earned = {name: earned[name] + revenue[t][picks[name][t]] for name in picks}
            if len(set(revenue[t])) > 1:
                gaps.append(max(revenue[t]) - min(revenue[t]))
    return rounds
