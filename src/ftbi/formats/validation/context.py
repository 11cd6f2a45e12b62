"""The state that is collected while one block is validated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.chunks import Headers
from ...schemas.names import printable
from ..block import Block
from ..layout import Layout
from ..options import ReadOptions
from ..read_stats import ReadStats
from ..totals_columns import NETWORK, NO_SITE
from ..values.arrays import is_text, normalize_array, pc, to_numpy, undecoded_type
from ..values.currencies import parse_currencies


class Keys(NamedTuple):
    publishers: list[str]
    groups: np.ndarray
    """Each row's index into `publishers`."""
    timestamps: np.ndarray


class ValidationContext:
    keys: Keys
    """They are parsed before the amounts."""

    def __init__(
        self, block: Block, layout: Layout, options: ReadOptions, stats: ReadStats
    ) -> None:
        self.block, self.layout, self.options, self.stats = block, layout, options, stats
        self.columns = dict(block.columns)
        constants = dict(layout.from_folders) | dict.fromkeys(layout.omitted)
        constants |= {NO_SITE: NETWORK} if layout.publisher == NO_SITE else {}
        for name, value in constants.items():
            self.columns[name] = pa.repeat(pa.scalar(value, pa.string()), len(block.positions))
        self.violations: list[tuple[np.ndarray, str]] = []
        self.currencies: dict[str, np.ndarray] = {}
        self.headers = Headers()

    @property
    def is_valid(self) -> np.ndarray:
        """By row, so far."""
        return ~np.any([where for where, _ in self.violations], axis=0)

    def add_problems(self, column: str, problems: np.ndarray, messages: Sequence[str]) -> None:
        if problems.any():
            for problem in np.unique(problems[problems > 0]):
                self.violations.append((problems == problem, f"{column} {messages[problem]}"))

    def warn(self, text: str) -> None:
        self.stats.warnings[f"{self.block.source}: {text}"] = 1

    def add_currencies(self, column: pa.Array, certain: bool = True) -> None:
        named, unreadable = parse_currencies(column, certain)
        if certain:
            self.violations.append((unreadable, "the currency cannot be read"))
        for currency, rows in named.items():
            self.currencies[currency] = self.currencies.get(currency, False) | rows

    def typed_column(self, name: str, expected: str, unless: str | None = None) -> pa.Array:
        """Returns the normalized column, and rejects its rows if its type is raw or unknown.

        Raw bytes that happen to be digits are not a number. Values that match `unless` are
        accepted.
        """
        column = normalize_array(self.columns[name])
        if kind := undecoded_type(self.columns[name]):
            invalid = to_numpy(self.columns[name].is_valid(), False)
            if unless and is_text(column):
                invalid = invalid & ~to_numpy(pc.match_substring_regex(column, unless), False)
            reason = f"{name} has the type {printable(kind, 40)}, which is not read as {expected}"
            self.violations.append((invalid, reason))
        return column
