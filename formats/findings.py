"""What is found out about a block while it is checked."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..schemas.names import printable
from .block import Block, is_text, pc, simplified, to_numpy, undecoded_type
from .cells.currencies import named_currencies
from .layout import Layout
from .notes import Notes
from .options import ReadOptions


class Findings:
    def __init__(self, block: Block, layout: Layout, options: ReadOptions, notes: Notes) -> None:
        self.block, self.layout, self.options, self.notes = block, layout, options, notes
        self.columns = dict(block.columns)
        for name, value in (*layout.from_folders, *dict.fromkeys(layout.omitted).items()):
            self.columns[name] = pa.repeat(pa.scalar(value, pa.string()), len(block.positions))
        self.faults: list[tuple[np.ndarray, str]] = []
        self.currencies: dict[str, np.ndarray] = {}

    def blame(self, column: str, problems: np.ndarray, wording: Sequence[str]) -> None:
        if problems.any():
            for problem in np.unique(problems[problems > 0]):
                self.faults.append((problems == problem, f"{column} {wording[problem]}"))

    def warn(self, text: str) -> None:
        self.notes.warnings[f"{self.block.source}: {text}"] = 1

    def note_currencies(self, column: pa.Array, sure: bool = True) -> None:
        named, unreadable = named_currencies(column, sure)
        if sure:
            self.faults.append((unreadable, "the currency cannot be read"))
        for currency, rows in named.items():
            self.currencies[currency] = self.currencies.get(currency, False) | rows

    def decoded(self, name: str, meant: str, unless: str | None = None) -> pa.Array:
        """Bytes that happen to be digits are no number. A match of `unless` is no accident."""
        column = simplified(self.columns[name])
        if kind := undecoded_type(self.columns[name]):
            refused = to_numpy(self.columns[name].is_valid(), False)
            if unless and is_text(column):
                refused = refused & ~to_numpy(pc.match_substring_regex(column, unless), False)
            reason = f"{name} has the type {printable(kind, 40)}, which is not read as {meant}"
            self.faults.append((refused, reason))
        return column
