import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

from ftbi.connectors.storage import object_store
from tests.support import caches
from tests.support.logs import require
from tests.support.pages import launch
from tests.support.services.bucket_servers import running_store
from tests.support.services.cluster import Servers

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Workers must agree on the tests' names, and compressed bytes can hold the time."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker has the cluster, whose ports are fixed, while the others run the rest."""
    for item in items:
        if item.get_closest_marker("cluster"):
            item.add_marker(pytest.mark.xdist_group("cluster"))


@pytest.fixture(autouse=True)
def cached(request):
    """Commands in their own processes, and the cluster's tests, run Beam as it is."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("cluster"):
            caches.install(patch)
        yield


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("FTBI_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "expected").is_dir():
        pytest.skip("the public data sets are not here; FTBI_DATA names their folder")
    return folder


@pytest.fixture(scope="module")
def browser():
    programs = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    require(program := next(filter(None, programs), None), "Chromium is not on PATH")
    with sync_playwright() as playwright:
        yield launch(playwright.chromium, program)


@pytest.fixture(scope="session")
def servers(tmp_path_factory):
    require(
        shutil.which("java") and shutil.which("mvn"), "Kafka and Flink need a JDK and Maven on PATH"
    )
    started = Servers(tmp_path_factory.mktemp("cluster"))
    try:
        started.run("start", "kafka")
        yield started
    finally:
        started.run("stop")


@pytest.fixture(scope="session")
def flink(servers):
    servers.run("start", "flink")
    return servers


@pytest.fixture(scope="module", params=["s3", "gs"])
def store(request):
    with running_store(request.param) as store:
        yield store


@pytest.fixture
def bucket(store, monkeypatch):
    monkeypatch.setattr(object_store, "BACKOFF_SECONDS", [0.01] * 5)
    store.fail_with()
    return store.new_bucket()
