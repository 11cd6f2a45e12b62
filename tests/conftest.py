import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("FTBI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "expected").is_dir():
        pytest.skip("the public data sets are not here; FTBI_DATA names their folder")
    return folder
