"""Each algorithm's share of a period, from the floors files that were in force during it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache

from ...schemas.running_sets import algorithm_name
from ...schemas.settings import Aliases
from ..options import ReadOptions
from ..published import FloorsFile
from .key_values import SKIPPED

_MOVED = 0.05


@lru_cache(maxsize=1 << 12)
def _shares(
    file: FloorsFile, aliases: Aliases, named: tuple[str, ...], skipped_as: str | None
) -> dict[str, float]:
    """Skipped auctions are no part of the test, unless they are its control."""
    weights = defaultdict[str, float](float)
    for group in file.groups:
        skipped = (file.browser_skip_rate(group) or 0) / 100
        weights[algorithm_name(group.model, aliases, named)] += group.weight * (1 - skipped)
        if skipped_as:
            weights[algorithm_name(skipped_as, aliases, named)] += group.weight * skipped
    return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight > 0}


def period_shares(
    files: Sequence[tuple[int, FloorsFile]],
    start: int,
    end: int,
    options: ReadOptions,
    named: tuple[str, ...],
) -> tuple[Counter[str], bool]:
    """Weighted by time, and whether they moved. `files` are in order, each with when it began.

    A test's first period counts from its first file, as no request was tagged before that.
    """
    begins = [max(began, start) for began, _ in files]
    control = options.skipped_as or (SKIPPED if SKIPPED in map(str.lower, named) else None)
    each = [_shares(file, options.aliases, named, control) for _, file in files]
    mean = Counter[str]()
    if not all(each):
        return mean, False
    for shares, since, until in zip(each, begins, [*begins[1:], end], strict=False):
        for name, share in shares.items():
            mean[name] += share * (until - since) / (end - begins[0])  # type: ignore
    return mean, any(abs(shares.get(n, 0) - mean[n]) > _MOVED for shares in each for n in mean)
