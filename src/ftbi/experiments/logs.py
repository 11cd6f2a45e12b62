"""`ftbi simulate`: simulated auctions as files."""

import gzip
import io
import shlex
import time
from pathlib import Path
from typing import BinaryIO

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from ..connectors.storage.atomic import atomic_write
from ..formats.log_files import read_file
from ..formats.options import ReadOptions
from ..schemas.errors import InputError
from ..schemas.records import SIMULATED, schema_json
from ..schemas.times import DAY, HOUR, SECOND
from .ad_server import simulate_totals
from .auctions import FIRST_DAY, PAPER_PUBLISHERS, second_price_revenue, simulate_log
from .first_price import first_price_revenue
from .split_markets import simulate_split_log, split_columns

_MAX_AUCTIONS = 100_000_000
_LIVE_RATE = 400
_LIVE_REGIME_SECONDS = {"simulated-1": 8, "simulated-2": 13, "simulated-3": 10**9}


def publisher_sizes(
    publishers: int | None, auctions: int | None, zipf: bool
) -> dict[str, tuple[int, int]]:
    """Returns each publisher's number of auctions and of regimes per day."""
    sizes, regimes = np.array(list(PAPER_PUBLISHERS.values())).T
    auctions = auctions or int(sizes.sum())
    if auctions > _MAX_AUCTIONS or (publishers or 4) > auctions:
        raise InputError(f"--auctions must be from --publishers to {_MAX_AUCTIONS:,}")
    if publishers or zipf:
        sizes = 1 / np.arange(1, (publishers or 4) + 1) ** float(zipf)
    sizes = np.diff(np.rint(np.cumsum(sizes) / sizes.sum() * auctions), prepend=0)
    return {f"{SIMULATED}{i + 1}": (int(size), int(regimes[i % 4])) for i, size in enumerate(sizes)}


def _write_avro(table: pa.Table, stream: BinaryIO) -> None:
    table = table.set_column(1, "timestamp", table["timestamp"].cast(pa.int64()))
    records = (row for batch in table.to_batches(1 << 16) for row in batch.to_pylist())
    schema = schema_json("auction")
    if "requests" in table.column_names:
        kinds = {"algorithm": "string", "requests": "long", "revenue": "double"}
        schema["fields"][2:] = [{"name": name, "type": kind} for name, kind in kinds.items()]
    elif "share" in table.column_names:
        kinds = {"algorithm": "string", "share": "double", "revenue": "double"}
        schema["fields"][3:] = [{"name": name, "type": kind} for name, kind in kinds.items()]
    fastavro.writer(stream, schema, records, "snappy", sync_marker=b"ftbi, simulated.")


def _write_gzipped_csv(table: pa.Table, stream: BinaryIO) -> None:
    with gzip.GzipFile("", "wb", 1, stream, mtime=0) as compressed:
        _WRITERS[".csv"](table, compressed)


_WRITERS = {
    ".parquet": pyarrow.parquet.write_table,
    ".avro": _write_avro,
    ".csv": pyarrow.csv.write_csv,  # type: ignore
    ".csv.gz": _write_gzipped_csv,
}


def _is_simulated(path: Path) -> bool:
    try:
        for checked in read_file(
            str(path),
            lambda _: io.BufferedReader(io.FileIO(path)),
            ReadOptions(algorithms=("a1", "a2")),
        ):
            if checked.auctions:
                return all(name.startswith(SIMULATED) for name in checked.auctions.publishers)
    except InputError:
        return False
    return not path.stat().st_size


def _shift_timestamps(table: pa.Table, micros: int) -> pa.Table:
    times = table["timestamp"]
    shifted = pa.array(times.cast(pa.int64()).to_numpy() + micros, times.type)
    return table.set_column(1, "timestamp", shifted)


def write_log(
    path: Path,
    seed: int,
    publishers: dict[str, tuple[int, int]],
    days: int,
    split: bool = False,
    recent: bool = False,
    period: int = 0,
) -> str:
    """With a `period`, in microseconds, the log has an ad server's totals."""
    write = next((write for end, write in _WRITERS.items() if path.name.endswith(end)), None)
    if write is None:
        raise InputError(f"{path}: the name must end in {', '.join(_WRITERS)}")
    if days > 36_500:
        raise InputError("--days must be at most 36,500")
    if path.exists() and not _is_simulated(path):
        raise InputError(f"{path} exists and is not a simulated log; choose another name")
    if period:
        requests = {name: size for name, (size, _) in publishers.items()}
        table = simulate_totals(seed, requests, days, period // HOUR)
    else:
        table = (simulate_split_log if split else simulate_log)(seed, publishers, days)
    if recent:
        table = _shift_timestamps(
            table, (int(time.time() * SECOND) // DAY - days) * DAY - FIRST_DAY
        )
    with atomic_write(path) as stream:
        write(table, stream)
    what, options = "auctions", "--delay 5m"
    if period:
        what, options = (
            "rows of totals",
            f"--reset never --delay {'7h' if period == HOUR else '2d'}",
        )
    options = f"--algorithms a1,a2 --policy forecast {options} --out results"
    command = f"ftbi replay {shlex.quote(str(path))} {options}"
    return f"Wrote {len(table):,} simulated {what} to {path}." + f"\nNext: {command}" * bool(
        split or period
    )


def write_live(folder: Path, seed: int, seconds: float, split: bool = False) -> str:
    """Writes a file of auctions every second. Two publishers' markets keep changing regime."""
    rng, started, written = np.random.default_rng(seed), time.time(), 0
    for second in range(round(seconds)):
        time.sleep(max(0, started + second + 1 - time.time()))
        indexes = rng.integers(0, len(_LIVE_REGIME_SECONDS), _LIVE_RATE * len(_LIVE_REGIME_SECONDS))
        thin = second // np.array([*_LIVE_REGIME_SECONDS.values()])[indexes] % 2 == 1
        revenue = (first_price_revenue if split else second_price_revenue)(rng, thin) / 1e6
        start = int((started + second) * SECOND)
        table = {
            "publisher": pa.array(list(_LIVE_REGIME_SECONDS)).take(indexes),
            "timestamp": pa.array(
                start + rng.integers(0, SECOND, len(indexes)), pa.timestamp("us", "UTC")
            ),
        }
        pairs = {"revenue_a1": revenue[:, 0], "revenue_a2": revenue[:, 1]}
        table |= split_columns(rng, revenue) if split else pairs
        with atomic_write(folder / f"simulated-{start}.parquet") as stream:
            pyarrow.parquet.write_table(pa.table(table), stream)
        written += len(indexes)
    return f"Wrote {written:,} simulated auctions to {folder}."
