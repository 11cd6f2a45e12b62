"""The settings that decide a run's numbers."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from .errors import InputError

MAX_ALGORITHMS = 64
POLICIES = ("ftbi", "auto", "forecast")
"""What `policy` may be. Each is the POLICY of the module of that name in learners/."""
RESETS = ("day", "never")
ALWAYS_RUN = ("ftbi", "auto", "ftl", "anh")
"""Stored lift records index these, so they never change. Another policy runs only when chosen."""
EXPLORE = 0.1
"""The share of a split that is left to the algorithms not selected, unless the user says."""
MICROSECOND = timedelta(microseconds=1)
REVISION_WINDOW = timedelta(days=35)
"""For how long a period's totals may be revised. It covers an export of the month to date."""
RESERVED_NAMES = frozenset((*ALWAYS_RUN, *POLICIES))
"""An algorithm that joins a test may not have one, as the tables have columns for these."""

Aliases = tuple[tuple[str, str], ...]
"""Pairs of an algorithm's name and a glob for the logged names that stand for it."""


Rates = tuple[tuple[str, float], ...]
"""Pairs of a currency and what one unit of it is worth in the run's."""


def format_duration(duration: timedelta) -> str:
    """As an option would give it."""
    for unit, seconds in (("d", 86400), ("h", 3600), ("m", 60)):
        count, rest = divmod(duration, timedelta(seconds=seconds))
        if count > (unit == "d") and not rest:
            return f"{count}{unit}"
    return f"{duration.total_seconds():.6f}".rstrip("0").rstrip(".") + "s" * bool(duration)


def check_timezone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"unknown time zone {name!r}; use a name such as UTC or America/New_York"
        ) from None


def _checked_aliases(aliases: Any) -> Aliases:
    pairs = tuple(aliases.items() if isinstance(aliases, dict) else aliases)
    for pair in pairs:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not all(isinstance(part, str) and part for part in pair):
            raise InputError(f"an alias is a name and a pattern, as in ml and ml@*; got {pair!r}")
        if pair[0].lower() in RESERVED_NAMES:
            raise InputError(f"an alias cannot be called {pair[0]!r}, which is a policy's name")
    return tuple((name, pattern) for name, pattern in pairs)


def _is_positive(number: Any) -> bool:
    return (
        isinstance(number, Real | Decimal)
        and type(number) is not bool
        and 1e-9 <= float(number) <= 1e9
    )


def _checked_rates(rates: Any, currency: str | None) -> Rates:
    checked: dict[str, float] = {}
    for pair in rates.items() if isinstance(rates, dict) else rates:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and re.fullmatch("[A-Za-z]{3}", str(pair[0])) and _is_positive(pair[1])):
            raise InputError(f"a rate is a code and a number above 0, as in EUR=1.08; got {pair!r}")
        code, rate = pair[0].upper(), float(pair[1])
        if checked.setdefault(code, rate) != rate or (code == currency and rate != 1):
            raise InputError(f"{code} has two rates, or is the run's own currency")
    return tuple(sorted(checked.items()))


def _check_period(period: Any, split: bool, cap: float | None) -> None:
    minute = timedelta(minutes=1)
    if (
        not isinstance(period, timedelta)
        or period % minute
        or not minute <= period <= timedelta(31)
    ):
        raise InputError(f"period must be whole minutes, up to 31 days, such as 1h; got {period}")
    if not split:
        raise InputError("a period is for totals, which need split=True too")
    if cap is not None:
        raise InputError("--cap is for single auctions, and this log has totals; leave it out")


def _checked_segment(columns: Any) -> tuple[str, ...]:
    is_list = isinstance(columns, tuple | list)
    if not is_list or not all(isinstance(name, str) and name.strip() for name in columns):
        raise InputError(
            f"segment must be a list of columns' names, such as country, device; got {columns!r}"
        )
    if len({name.lower() for name in columns}) < len(columns):
        raise InputError(f"segment names a column twice: {', '.join(columns)}")
    return tuple(columns)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is the command-line option of that name.

    `split` says that the log is a traffic split; with a `period`, that it has the split's totals.
    """

    algorithms: tuple[str, ...] = ("a1", "a2")
    reset: str = "day"
    timezone: str = "UTC"
    delay: timedelta = timedelta(0)
    policy: str = "ftbi"
    decisions: str = "switches"
    split: bool = False
    currency: str | None = None
    aliases: Aliases = ()
    rates: Rates = ()
    cap: float | None = None
    period: timedelta | None = None
    segment: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        names = self.algorithms
        if isinstance(names, str) or not 2 <= len(names) <= MAX_ALGORITHMS:
            raise InputError(f"a test needs from 2 to {MAX_ALGORITHMS} algorithms; got {names}")
        object.__setattr__(self, "algorithms", tuple(names))
        if not all(names) or len({name.lower() for name in names}) < len(names):
            raise InputError(f"each algorithm needs a name of its own; got {names}")
        for name in names:
            if name.lower() in (*ALWAYS_RUN, self.policy):
                raise InputError(
                    f"an algorithm cannot be called {name!r}, which is a policy's name; rename it, "
                    f"as in --column revenue_b=revenue_{name}"
                )
        object.__setattr__(self, "aliases", _checked_aliases(self.aliases))
        for option, allowed in (
            ("reset", RESETS),
            ("policy", POLICIES),
            ("decisions", ("switches", "all")),
        ):
            if getattr(self, option) not in allowed:
                raise InputError(f"{option} must be {' or '.join(allowed)}")
        if not isinstance(self.delay, timedelta) or self.delay < timedelta(0):
            raise InputError("delay must be a timedelta of zero or more")
        check_timezone(self.timezone)
        if self.currency is not None:
            if not re.fullmatch("[A-Za-z]{3}", str(self.currency)):
                raise InputError(f"currency must be a code such as USD; got {self.currency!r}")
            object.__setattr__(self, "currency", self.currency.upper())
        object.__setattr__(self, "rates", _checked_rates(self.rates, self.currency))
        if self.cap is not None:
            if not _is_positive(self.cap) or self.cap < 1e-6:
                raise InputError(f"cap must be an amount above 0, such as 50; got {self.cap!r}")
            object.__setattr__(self, "cap", float(self.cap))
        if self.period is not None:
            _check_period(self.period, self.split, self.cap)
        object.__setattr__(self, "segment", _checked_segment(self.segment))

    @property
    def kind(self) -> str:
        """The kind of log: its key in engine/kinds and in reports/estimators."""
        return "totals" if self.period else "split" if self.split else "pairs"

    @property
    def delay_micros(self) -> int:
        return self.delay // MICROSECOND

    @property
    def period_micros(self) -> int:
        """0 unless the log has totals."""
        return self.period // MICROSECOND if self.period else 0

    def difference(
        self, other: "Settings", algorithms_may_change: bool = False
    ) -> tuple[str, str] | None:
        """The settings that differ, as each has them. A log may name its own currency, and
        rates move from day to day.
        """
        compared = replace(self, algorithms=other.algorithms) if algorithms_may_change else self
        ours, theirs = compared._as_options(), other._as_options()
        only_ours = " ".join(option for option in ours if option not in theirs)
        only_theirs = " ".join(option for option in theirs if option not in ours)
        return (only_ours, only_theirs) if only_ours else None

    def _as_options(self) -> list[str]:
        kind = "a split log" if self.split else "a log of revenue pairs"
        return [
            f"totals with --period {format_duration(self.period)}" if self.period else kind,
            f"--algorithms {','.join(self.algorithms)}",
            f"--delay {format_duration(self.delay)}",
            *(f"--{n} {getattr(self, n)}" for n in ("reset", "timezone", "policy", "decisions")),
            " ".join(f"--alias {name}={pattern}" for name, pattern in self.aliases) or "no --alias",
            f"--cap {self.cap:.15g}" if self.cap else "no --cap",
            f"--segment {','.join(self.segment)}" if self.segment else "no --segment",
        ]

    def to_json(self) -> dict[str, Any]:
        fields = {**vars(self), "algorithms": list(self.algorithms)}
        fields["delay_seconds"] = fields.pop("delay").total_seconds()
        newer = {name: [*map(list, fields.pop(name))] for name in ("aliases", "rates")}
        newer["cap"], newer["segment"] = fields.pop("cap"), [*fields.pop("segment")]
        newer["period_seconds"] = (period := fields.pop("period")) and period.total_seconds()
        return fields | {name: value for name, value in newer.items() if value}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Settings":
        """A field that is newer than `fields` has its default."""
        known = {name: value for name, value in fields.items() if name in cls.__dataclass_fields__}
        period = timedelta(seconds=fields.get("period_seconds", 0)) or None
        return cls(**known, delay=timedelta(seconds=fields["delay_seconds"]), period=period)
