"""A log replayed a part at a time, and what its folders must equal."""

from itertools import groupby, pairwise

from tests.support.logs import HEADER, ftbi, save, summary, write_csv

TABLES = (
    "lift.csv",
    "publishers.csv",
    "algorithms.csv",
    "actions.csv",
    "phases.csv",
    "history.csv",
)


def by_day(rows):
    return [[*day] for _, day in groupby(rows, lambda row: row["timestamp"].date())]


def cut_at(rows, moments):
    bounds = [None, *sorted(moments), None]
    return [
        [r for r in rows if (not a or a <= r["timestamp"]) and (not b or r["timestamp"] < b)]
        for a, b in pairwise(bounds)
    ]


def night(folder, name, rows, *options, learned=None, status=0, header=HEADER):
    """Replays the rows into folder/name, which it returns."""
    log = folder / "logs" / f"{name}.csv"
    write_csv(log, rows) if rows else save(log, f"{header}\n")
    continued = ("--learned", learned) if learned else ()
    assert ftbi("replay", log, "--out", folder / name, *options, *continued) == status
    return folder / name


def chain(folder, parts, *options):
    """Each part's folder. Each run continues from the one before."""
    header, folders = ",".join(next(filter(None, parts))[0]), [None]
    for n, rows in enumerate(parts):
        folders += [night(folder, f"n{n}", rows, *options, learned=folders[-1], header=header)]
    return folders[1:]


def assert_same_tables(ours, theirs):
    for name in TABLES:
        assert (ours / name).read_text() == (theirs / name).read_text(), name
    assert summary(ours) | {"warnings": 0} == summary(theirs) | {"warnings": 0}


def report(folder, *results):
    assert ftbi("report", *results, "--out", folder / "report") == 0
    return folder / "report"
