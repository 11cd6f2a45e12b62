"""`--holdout`: the least share of traffic for the incumbent, which is a model's first group."""

import math
from bisect import bisect_left
from functools import lru_cache

from ..connectors.floors_history.reader import as_published
from ..formats.options import ReadOptions
from ..formats.prebid.events import BROWSER, SERVER
from ..formats.prebid.shares import SERVER_FIELDS, resolve_draw
from ..formats.published import Draw, FloorsFile
from ..schemas.errors import InputError
from .models import Model
from .weights import Weights, whole_weights


def _incumbent_share(model: FloorsFile, weights: Weights) -> float:
    """The least under either draw rule, both of all draws and of those that are not skipped."""
    file, incumbent = as_published(model, weights, 0), model.groups[0]
    groups = tuple(group._replace(skip_rate=None) for group in file.groups)
    # Prebid Server drops a group with a field that it lacks, so such a model is for Prebid.js.
    rules = (BROWSER, SERVER) if SERVER_FIELDS.issuperset(incumbent.fields) else (BROWSER,)
    draws = (
        resolve_draw(Draw(rule, None, incumbent.model, None, 0), [each], ReadOptions())
        for rule in rules
        for each in (file, file._replace(skip_rate=0, groups=groups))
    )
    return min(0 if isinstance(drawn, str) else drawn.share for drawn in draws)


def check_holdout(path: str, model: Model, holdout: float) -> None:
    """Refuses a model for which no weights give both the holdout and every group some traffic."""
    if not holdout:
        return
    most = _incumbent_share(model.parsed, (100, *(1 for _ in model.names[1:])))
    if most < round(holdout, 12):
        raise InputError(
            f"{path}: --holdout {100 * holdout:g}% is too high; with whole weights up to 100 and "
            f"these groups, {model.names[0]} can be sure of {math.floor(1000 * most) / 10:g}%"
        )


def with_holdout(model: Model, weights: Weights, holdout: float) -> Weights:
    """Raises the incumbent's weight if it has to. The others keep their proportions."""
    return _with_holdout(model.parsed, weights, round(holdout, 12)) if holdout else weights


@lru_cache(maxsize=1 << 14)
def _with_holdout(model: FloorsFile, weights: Weights, holdout: float) -> Weights:
    def is_enough(candidate: Weights) -> bool:
        return _incumbent_share(model, candidate) >= holdout

    def at_step(step: int) -> Weights:
        """The incumbent's weight rises to 100, and then the largest other falls from 100 to 1."""
        scale = min(100, 199 - step) / max(others)
        return min(step + 1, 100), *(max(round(w * scale), int(w > 0)) for w in others)

    if is_enough(weights):
        return weights
    others = weights[1:]
    nearest = whole_weights((holdout, *((1 - holdout) * w / sum(others) for w in others)))
    lowest = at_step(bisect_left(range(198), True, key=lambda step: is_enough(at_step(step))))
    return min(filter(is_enough, (nearest, lowest)), key=lambda w: w[0] / sum(w), default=lowest)
