"""What to do about each publisher, what that is worth, and the plan for several."""

from .rules import (
    AHEAD,
    EARLY,
    ESTIMATED,
    FIX_LOG,
    KEEP_SWITCHING,
    MAX_WAIT_DAYS,
    NEGLIGIBLE,
    PLAIN,
    SERVE,
    SWITCHING_LOST,
    UNTRIED,
    WAIT,
    Advice,
    advise,
    days_covered,
    switching_leads,
)

__all__ = [
    "AHEAD",
    "EARLY",
    "ESTIMATED",
    "FIX_LOG",
    "KEEP_SWITCHING",
    "MAX_WAIT_DAYS",
    "NEGLIGIBLE",
    "PLAIN",
    "SERVE",
    "SWITCHING_LOST",
    "UNTRIED",
    "WAIT",
    "Advice",
    "advise",
    "days_covered",
    "switching_leads",
]
