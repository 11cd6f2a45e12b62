"""What a replay is measured against. `python references.py per-element|no-beam LOG.parquet`."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

# pyright: reportMissingImports=false


def plain_ftbi(auctions: list[tuple]) -> int:
    """One experiment's revenue, by the same O(K) form as the kernel, in plain Python."""
    regret, stack, choice, total = [0, 0], [(0, 0)], 0, 0
    for t, (_, _, *revenue) in enumerate(auctions, 2):
        total += (earned := revenue[choice])
        regret = [regret[0] + revenue[0] - earned, regret[1] + revenue[1] - earned]
        del stack[t.bit_count() - 1 :]
        least = stack[-1] if stack else regret
        stack.append((min(least[0], regret[0]), min(least[1], regret[1])))
        if regret[1 - choice] - stack[-1][1 - choice] > regret[choice] - stack[-1][choice]:
            choice = 1 - choice
    return total


def per_element(log: str) -> None:
    """One Beam element an auction, FTBI alone, with no checks and no output but a total."""
    import apache_beam as beam
    from apache_beam.transforms.timeutil import TimeDomain
    from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
    from apache_beam.transforms.window import GlobalWindow

    class Select(beam.DoFn):
        WAITING = BagStateSpec("waiting", beam.coders.FastPrimitivesCoder())
        END = TimerSpec("end", TimeDomain.WATERMARK)

        def process(  # type: ignore[override]
            self,
            element: Any,
            waiting: Any = beam.DoFn.StateParam(WAITING),
            end: Any = beam.DoFn.TimerParam(END),
        ) -> None:
            waiting.add(element[1])
            end.set(GlobalWindow().max_timestamp())

        @on_timer(END)
        def learn(self, waiting: Any = beam.DoFn.StateParam(WAITING)) -> Iterator[int]:
            days = defaultdict(list)
            for auction in sorted(waiting.read()):
                days[auction[0] // 86_400_000_000].append(auction)
            yield sum(map(plain_ftbi, days.values()))

    def keyed(row: dict) -> tuple[str, tuple]:
        amounts = round(row["revenue_a1"] * 1e6), round(row["revenue_a2"] * 1e6)
        return row["publisher"], (
            round(row["timestamp"].timestamp() * 1e6),
            row["auction_id"],
            *amounts,
        )

    with beam.Pipeline("FnApiRunner") as pipeline:
        _ = (
            pipeline
            | beam.io.ReadFromParquet(log)
            | beam.Map(keyed)
            | beam.ParDo(Select())
            | beam.CombineGlobally(sum)
            | beam.io.WriteToText(f"{log}.total", shard_name_template="")
        )


def no_beam(log: str) -> None:
    """The product's own reading, ordering, learning and summing, with no Beam and no output."""
    from importlib import import_module
    from importlib.util import find_spec, module_from_spec

    # The package's __init__ would import Beam.
    sys.modules["ftbi.transforms"] = module_from_spec(find_spec("ftbi.transforms"))  # type: ignore
    publisher_class = import_module("ftbi.transforms.publisher").Publisher
    from ftbi.formats.files import read_file
    from ftbi.formats.options import ReadOptions
    from ftbi.schemas import Settings
    from ftbi.schemas.chunks import as_array, index_rows

    waiting, settings = defaultdict(list), Settings()
    for checked in read_file(log, lambda path: open(path, "rb"), ReadOptions()):  # noqa: SIM115
        for name, chunk in checked.auctions.chunks():
            waiting[name].append(chunk.rows)
    while waiting:
        name, rows = waiting.popitem()
        data, publisher = as_array(b"".join(rows)), publisher_class(name, settings)
        list(publisher.learn(data, *index_rows(data, settings.width), False))
        publisher.close_day()


if __name__ == "__main__":
    {"per-element": per_element, "no-beam": no_beam}[sys.argv[1]](sys.argv[2])
