"""A stream's listings in a minute, on a bucket in memory that takes 25 ms a request."""

import argparse
import json
import sys
import time
from pathlib import Path

from ftbi.connectors.files.reader import FolderReader
from ftbi.connectors.source import Source
from ftbi.connectors.storage import FileInfo
from ftbi.formats.options import ReadOptions

sys.path.append(str(Path(__file__).parents[1]))  # For the helpers in tests/support.
from tests.support.services.memory_bucket import PAGE, MemoryBucket

REQUEST_SECONDS, SECONDS = 0.025, 100


class LargeBucket(MemoryBucket):
    def __init__(self, objects: int) -> None:
        super().__init__()
        self.count = objects

    def page(
        self, bucket: str, prefix: str, recursive: bool, token: int | None
    ) -> tuple[dict[str, FileInfo], int | None]:
        self._request("LIST", prefix)
        time.sleep(REQUEST_SECONDS)
        numbers = range(first := token or 0, end := min(first + PAGE, self.count))
        page = {f"hour={n // 60:05}/{n % 60}.csv": FileInfo(100, 1e9 + 60 * n) for n in numbers}
        return page, end if end < self.count else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=50_000)
    with LargeBucket(parser.parse_args().objects).mounted() as bucket:
        source = Source(address=bucket.path, reading=ReadOptions(algorithms=("a1", "a2")))
        reader = FolderReader(source, json.dumps(FolderReader.first_position(source, "now")))
        bucket.requests.clear()
        began, processor = time.monotonic(), time.process_time()
        while (elapsed := time.monotonic() - began) < SECONDS:
            reader.poll()
        print(
            f"{len(bucket.requests) * 60 / elapsed:,.0f} requests and "
            f"{(time.process_time() - processor) * 60 / elapsed:.1f} processor seconds a minute; "
            f"a position of {len(reader.position):,} bytes"
        )


if __name__ == "__main__":
    main()
