"""`ftbi report --each-publisher`, beside the one report on all and a plain copy of its pages."""

import argparse
import shutil
import tempfile
from pathlib import Path

from support.measure import FTBI, cost_of

TURNS = 3
LOGS = {
    "revenue pairs": ((), ()),
    "a split, under forecast": (("--split",), ("--algorithms", "a1,a2", "--policy", "forecast")),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publishers", type=int, default=1000)
    parser.add_argument("--days", type=int, default=30)
    arguments = parser.parse_args()
    publishers, days = arguments.publishers, arguments.days
    size = "--publishers", publishers, "--days", days, "--auctions", 300 * publishers * days
    for name, (kind, options) in LOGS.items():
        with tempfile.TemporaryDirectory() as temporary:
            log, run, out, copy = (
                Path(temporary, n) for n in ("log.parquet", "run", "out", "copy")
            )
            cost_of(*FTBI, "simulate", "--out", log, *size, *kind)
            cost_of(*FTBI, "replay", log, "--out", run, *options)
            for _ in range(TURNS):
                whole = cost_of(*FTBI, "report", run)
                pages = cost_of(*FTBI, "report", run, "--each-publisher", "--out", out)
                copying = cost_of("cp", "-r", out, copy)
                sizes = [path.stat().st_size for path in out.glob("publishers/*.html")]
                if len(sizes) != publishers:
                    raise SystemExit(f"there are {len(sizes)} pages")
                print(
                    f"{name}: {publishers:,} pages of {sum(sizes) / publishers / 1e6:.2f} MB in "
                    f"{pages.seconds:.1f} s and {pages.gibibytes:.2f} GiB; "
                    f"{pages.seconds / whole.seconds:.1f} times the report on all, and "
                    f"{pages.seconds / copying.seconds:.0f} times a copy of the pages",
                    flush=True,
                )
                for folder in (out, copy):
                    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
