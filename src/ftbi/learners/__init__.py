"""The policies, as compiled kernels behind one interface. Nothing here imports Beam."""

from .anh import ANH
from .auto import AUTO, RULES
from .ftbi import FTBI
from .ftl import FTL
from .interface import Learner, Step
from .serialization import dump_state, load_state

LEARNERS = {"ftbi": FTBI, "auto": AUTO, "ftl": FTL, "anh": ANH}

__all__ = [
    "ANH",
    "AUTO",
    "FTBI",
    "FTL",
    "LEARNERS",
    "RULES",
    "Learner",
    "Step",
    "dump_state",
    "load_state",
]
