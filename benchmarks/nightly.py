"""A nightly job: what its state costs, and the memory of a report on a year."""

import argparse
import contextlib
import io
import statistics
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
from replay import SHAPES, simulate
from support.measure import FTBI, cost_of

KINDS = {
    "pairs": ((), ("--reset", "never")),
    "split": (("--split",), ("--algorithms", "a1,a2", "--policy", "forecast")),
}
WITHOUT_STATE = """
from ftbi import cli
from ftbi.pipelines.replay_job import ReplayJob
run = ReplayJob.run
ReplayJob.run = lambda job, folder, variants, keeps_state: run(job, folder, variants, False)
raise SystemExit(cli.main())
"""
SUPERSEDED = 8
"""A stream merges a day's lift files when there are 16, so it leaves 8 on average."""


def shifted(log: Path, days: int, out: Path) -> Path:
    table = pq.read_table(log)
    later = pc.call_function("add", [table["timestamp"], timedelta(days)])
    pq.write_table(table.set_column(table.column_names.index("timestamp"), "timestamp", later), out)
    return out


def state(work: Path, arguments: argparse.Namespace) -> None:
    for name, shape in SHAPES.items():
        log = simulate(work / "log.parquet", arguments.auctions, *shape)
        cost_of(
            *FTBI, "replay", shifted(log, -8, work / "before.parquet"), "--out", work / "before"
        )
        replay = "replay", log, "--out", work / "run"
        commands = {
            "with no state": (sys.executable, "-c", WITHOUT_STATE, *replay),
            "keeping its state": (*FTBI, *replay),
            "with --learned too": (*FTBI, *replay, "--learned", work / "before"),
        }
        turns = [[cost_of(*c).seconds for c in commands.values()] for _ in range(arguments.turns)]
        for column, what in [*enumerate(commands)][1:]:
            ratios = sorted(turn[column] / turn[0] for turn in turns)
            print(
                f"{name}, {what}: {statistics.median(ratios):.2f} times the time with no state "
                f"({ratios[0]:.2f} to {ratios[-1]:.2f})",
                flush=True,
            )


def _replay_nights(work: Path, days: int, options: tuple[str, ...]) -> None:
    """In one process, to save the imports. Each night has the first one's rows, on its own day."""
    from ftbi.cli import main

    for day in range(days):
        log = shifted(work / "day.parquet", day - days, work / "night.parquet")
        learned = ["--learned", f"{work}/nights/{day - 1:03}"] * bool(day)
        with contextlib.redirect_stdout(io.StringIO()):
            if main(["replay", str(log), "--out", f"{work}/nights/{day:03}", *options, *learned]):
                raise SystemExit("a night failed")
        for path in (work / "nights" / f"{day:03}").glob("*.html"):
            path.unlink()


def _stream_folder(work: Path, options: tuple[str, ...]) -> tuple[object, ...]:
    """A real stream's folder, given the nights' lift files as often as a stream leaves them."""
    (work / "in").mkdir()
    shifted(work / "day.parquet", 0, work / "in" / "day.parquet")
    command = "stream", "--from", work / "in", "--to", work / "live", "--stop-after-idle", "1s"
    cost_of(*FTBI, *command, *options)
    for n, path in enumerate(sorted(work.glob("nights/*/lift/*"))):
        for copy in range(SUPERSEDED):
            (work / "live" / "lift" / f"ftbi-{n}-{copy}.avro").hardlink_to(path)
    return *FTBI, *command, *options


def year(work: Path, arguments: argparse.Namespace) -> None:
    kind, options = KINDS[arguments.kind]
    publishers, days = arguments.publishers, arguments.days
    log = simulate(
        work / "day.parquet", 300 * publishers, "--publishers", publishers, "--days", 1, *kind
    )
    if kind:
        table = pq.read_table(log)
        pq.write_table(table.append_column("split_unit", table["auction_id"]), log)
    # In a child, as a process that starts from a large one reports that one's peak memory.
    subprocess.run([sys.executable, __file__, "nights", *sys.argv[2:], "--work", work], check=True)
    for day in (1, days - 1) * 2:
        night = "replay", shifted(log, day - days, work / "night.parquet"), "--out", work / "again"
        cost = cost_of(*FTBI, *night, *options, "--learned", work / "nights" / f"{day - 1:03}")
        print(f"night {day + 1}: {cost.seconds:.1f} s, {cost.gibibytes:.2f} GiB", flush=True)
    commands = {
        f"a report on {days} folders": (*FTBI, "report", work / "nights/*", "--out", work / "all"),
        "a stream that stops, with its unmerged files": _stream_folder(work, options),
        "a report on that stream": (*FTBI, "report", work / "live"),
    }
    for name, command in commands.items():
        cost = cost_of(*command)
        print(f"{name}: {cost.seconds:.1f} s, {cost.gibibytes:.2f} GiB", flush=True)
    with (work / "all" / "lift.csv").open() as table:
        if (rows := sum(1 for _ in table) - 1) != publishers * days:
            raise SystemExit(f"the report has {rows:,} publisher-days")


def nights(work: Path, arguments: argparse.Namespace) -> None:
    _replay_nights(work, arguments.days, KINDS[arguments.kind][1])


def main() -> None:
    benchmarks = {function.__name__: function for function in (state, year, nights)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks, help="`nights` is a step of `year`")
    parser.add_argument("--auctions", type=int, default=10_000_000)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--kind", choices=KINDS, default="pairs")
    parser.add_argument("--publishers", type=int, default=1000)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--work", type=Path, help="a folder to work in, which is kept")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        benchmarks[arguments.benchmark](arguments.work or Path(temporary), arguments)


if __name__ == "__main__":
    main()
