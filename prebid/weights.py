"""From shares of traffic to the whole weights, of 1 to 100, that Prebid Server takes."""

import math
from collections.abc import Sequence
from functools import lru_cache

Weights = tuple[int, ...]


def weights(algorithms: int, selected: int, explore: float) -> list[int]:
    """For one algorithm that leads, and others that divide `explore` evenly: the nearest.

    Of equally near ones the largest, as the server's draw is off by about one part in their sum.
    """
    others, pairs = algorithms - 1, [(100, 0)]
    if explore:
        ratio = explore / others / (1 - explore)
        near = ((top, way(top * ratio)) for top in range(100, 0, -1) for way in (int, math.ceil))
        pairs = [(top, min(max(each, 1), top)) for top, each in near]

    def miss(pair: tuple[int, int]) -> float:
        return round(abs(others * pair[1] / (pair[0] + others * pair[1]) - explore), 12)

    percentages = [pair for pair in pairs if pair[0] + others * pair[1] == 100 and not miss(pair)]
    top, each = min(percentages or pairs, key=miss)
    return [top if k == selected else each for k in range(algorithms)]


def _miss(found: Sequence[int], shares: Sequence[float]) -> float:
    total = sum(found)
    return round(max(abs(w / total - share) for w, share in zip(found, shares, strict=True)), 12)


@lru_cache(maxsize=1 << 14)
def whole_weights(shares: tuple[float, ...]) -> Weights:
    """Only a share of nothing gets a weight of 0. Percentages stay as they are."""
    if not all(0 <= share <= 1 for share in shares) or abs(sum(shares) - 1) > 0.01:
        raise ValueError(f"{shares} are not shares")
    top = max(shares)
    lead, rest = shares.index(top), sorted(shares)[:-1]
    if rest[-1] - rest[0] < 1e-12:
        return tuple(weights(len(shares), lead, sum(rest) / sum(shares)))
    scales = (100, *(largest / top for largest in range(100, 49, -1)))
    scaled = ([max(round(share * scale), share > 0) for share in shares] for scale in scales)
    return tuple(map(int, min(scaled, key=lambda found: _miss(found, shares))))
