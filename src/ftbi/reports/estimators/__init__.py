"""Each kind of log's estimator. docs/development.md shows how to add one."""

from ...schemas.settings import Settings
from .base import EARNED_LIFTS, LIFTS, Estimator
from .pairs import PairsEstimator
from .split import SplitEstimator
from .totals import TotalsEstimator

_ESTIMATORS: dict[str, type[Estimator]] = {
    "pairs": PairsEstimator,
    "split": SplitEstimator,
    "totals": TotalsEstimator,
}


def estimator_for(settings: Settings) -> type[Estimator]:
    return _ESTIMATORS[settings.kind]


__all__ = ["EARNED_LIFTS", "LIFTS", "Estimator", "estimator_for"]
