"""Runs every experiment and writes the figures, their numbers and the page."""

import csv
import importlib
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...schemas.errors import InputError
from . import claims
from .exchange import simulate_exchange
from .page import render
from .synthetic import DESIGNS, sweep
from .thresholds import threshold_test
from .timing import running_times
from .uci import SOURCES, Series, read_series


def _check_arguments(repeats: int, seed: int) -> None:
    if repeats < 2:
        raise InputError(f"a standard deviation needs at least 2 repeats, not {repeats}")
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    try:
        importlib.import_module("matplotlib")
    except ImportError as error:
        raise InputError(
            "the figures need matplotlib: install ftbi with its extra, as in pip install '.[paper]'"
        ) from error


def _make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()  # Fail before the work, not after it.
    except OSError as error:
        raise InputError(f"cannot write to the folder {out}: {error.strerror}") from error


def _notes(found: dict[str, Series]) -> Iterator[str]:
    for key, source in SOURCES.items():
        if key not in found:
            yield (
                f"{source.title} was not run. Get it from {source.address} "
                "and name its folder with --data."
            )
            continue
        series = found[key]
        expected_rows = (
            f" (UCI's whole file has {source.rows:,})" if series.rows != source.rows else ""
        )
        yield (
            f"{source.title} (UCI; {source.credit}) is from {series.file}: {series.rows:,} rows"
            f"{expected_rows}, of which {series.rows - len(series.values):,} have no measurement."
        )
    yield (
        "The ad-exchange auctions are simulated, since the paper's are not public. "
        "Those verdicts describe the simulation, not the paper's result."
    )


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        for row in rows:
            writer.writerow(f"{v:.12g}" if isinstance(v, float) else v for v in row.values())


def reproduce(out: Path, data: Path | None, repeats: int = 20, seed: int = 0) -> str:
    """Writes the paper's experiments to the folder `out`, and returns a summary to print.

    `data` is a folder with the UCI files. An experiment whose file is missing is skipped.
    """
    _check_arguments(repeats, seed)
    from . import figures

    found = read_series(data) if data is not None else {}
    _make_folder(out)

    # One generator per experiment, so that their draws are independent.
    exchange_rng, timing_rng, *rngs = np.random.default_rng(seed).spawn(2 + len(DESIGNS))
    sweeps = {
        name: sweep(DESIGNS[name], repeats, rng) for name, rng in zip(DESIGNS, rngs, strict=True)
    }
    seconds = running_times(repeats, timing_rng)
    tests = {key: threshold_test(series) for key, series in found.items()}
    publishers = simulate_exchange(exchange_rng)

    over_rounds = {name: s for name, s in sweeps.items() if s.design.axis == "rounds T"}
    over_others = {name: s for name, s in sweeps.items() if name not in over_rounds}
    exhibits = [
        figures.regret("regret", "Regret on synthetic rewards", over_others),
        figures.regret("regret_by_rounds", "Regret on synthetic rewards, as T grows", over_rounds),
        figures.running_time(seconds),
        *([figures.public_difference(tests), figures.public_lift(tests)] if tests else []),
        figures.exchange_lift(publishers),
        figures.exchange_difference(publishers),
    ]
    table = [
        *claims.synthetic_claims(sweeps),
        *claims.timing_claims(seconds),
        *claims.public_claims(tests),
        *claims.exchange_claims(publishers),
    ]
    counts = Counter(claim.verdict for claim in table)
    totals = "; ".join(f"{verdict}: {count}" for verdict, count in counts.most_common())
    summary = (
        f"{len(table)} claims, with {repeats} repeats from seed {seed}. {totals.capitalize()}."
    )
    notes = list(_notes(found))

    for exhibit in exhibits:
        (out / f"{exhibit.name}.svg").write_bytes(exhibit.svg)
        _write_csv(out / f"{exhibit.name}.csv", exhibit.rows)
    _write_csv(out / "claims.csv", [claim._asdict() for claim in table])
    (out / "paper.html").write_text(render(summary, notes, table, exhibits), encoding="utf-8")

    unconfirmed = [
        f"  {claim.verdict}: {claim.claim} [{claim.data}: {claim.measured}]"
        for claim in table
        if claim.verdict in (claims.FAILS, claims.UNCLEAR)
    ]
    return "\n".join([summary, *unconfirmed, *notes, f"Wrote {out / 'paper.html'}"])
