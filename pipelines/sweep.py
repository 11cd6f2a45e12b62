"""`ftbi sweep`: the replay's graph under each of several settings. The logs are read once."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from ..connectors.results.folder import FINISHED, write_manifest
from ..connectors.results.replay_folder import file_sizes
from ..schemas.outputs import REJECTED
from ..schemas.settings import Settings
from .replay import report_on
from .replay_job import ReplayJob

if TYPE_CHECKING:
    from ..reports.report import Report


def sweep(job: ReplayJob, variants: Sequence[Settings]) -> Iterator["Report"]:
    """The report that a replay would give under each of these settings."""
    with (
        tempfile.TemporaryDirectory(prefix="ftbi-") as folder,
        closing(job.run(folder, variants, keeps_state=False)) as results,
        tqdm(
            total=len(variants), unit=" replays", leave=False, disable=not sys.stderr.isatty()
        ) as bar,
    ):
        for settings, result in zip(variants, results, strict=True):
            fields = job.manifest_fields(settings, result)
            write_manifest(folder, FINISHED, **fields, files=file_sizes({folder}, result.files))
            yield report_on(folder)
            for name in result.files:
                if not name.startswith(REJECTED):  # The reader's rejections serve every replay.
                    Path(folder, name).unlink()
            bar.update()
