"""The short report that ends `ftbi sweep`."""

import os

from ...schemas.names import printable
from ..text.terminal import align, warning_lines
from .files import PAGE, TABLE
from .results import Sweep


def describe_sweep(sweep: Sweep, folder: str) -> str:
    lines = [*sweep.reading, "", *align(sweep.comparison("incumbent"), "<<>>><>>"), ""]
    lines += (printable(text, 900) for text in (sweep.answer, *sweep.notes))
    lines.append(f"Rows: {', '.join(f'{count:,} {name}' for name, count in sweep.rows.items())}.")
    lines += warning_lines(sweep.warnings)
    for title, name in (("Table", TABLE), ("Chart", PAGE)):
        lines.append(f"{title}: {printable(os.path.join(folder, name))}")
    return "\n".join(lines)
