"""Converts shares of traffic to the whole weights, from 1 to 100, that Prebid Server accepts."""

import math
from collections.abc import Sequence
from functools import lru_cache

Weights = tuple[int, ...]


def leader_weights(algorithms: int, selected: int, explore: float) -> list[int]:
    """Returns the closest weights for one leading algorithm, with `explore` split among the rest.

    On a tie it takes the largest, as Prebid Server's draw is biased by about 1 ÷ the total weight.
    """
    others, pairs = algorithms - 1, [(100, 0)]
    if explore:
        ratio = explore / others / (1 - explore)
        candidates = (
            (top, rounding(top * ratio))
            for top in range(100, 0, -1)
            for rounding in (int, math.ceil)
        )
        pairs = [(top, min(max(each, 1), top)) for top, each in candidates]

    def error(pair: tuple[int, int]) -> float:
        return round(abs(others * pair[1] / (pair[0] + others * pair[1]) - explore), 12)

    percentages = [pair for pair in pairs if pair[0] + others * pair[1] == 100 and not error(pair)]
    top, each = min(percentages or pairs, key=error)
    return [top if k == selected else each for k in range(algorithms)]


def _max_error(weights: Sequence[int], shares: Sequence[float]) -> float:
    total = sum(weights)
    return round(max(abs(w / total - share) for w, share in zip(weights, shares, strict=True)), 12)


@lru_cache(maxsize=1 << 14)
def whole_weights(shares: tuple[float, ...]) -> Weights:
    """Only a share of 0 gets a weight of 0. Whole percentages are preserved."""
    if not all(0 <= share <= 1 for share in shares) or abs(sum(shares) - 1) > 0.01:
        raise ValueError(f"{shares} are not shares")
    top = max(shares)
    lead, rest = shares.index(top), sorted(shares)[:-1]
    if rest[-1] - rest[0] < 1e-12:
        return tuple(leader_weights(len(shares), lead, sum(rest) / sum(shares)))
    scales = (100, *(largest / top for largest in range(100, 49, -1)))
    scaled = ([max(round(share * scale), share > 0) for share in shares] for scale in scales)
    return tuple(map(int, min(scaled, key=lambda weights: _max_error(weights, shares))))
