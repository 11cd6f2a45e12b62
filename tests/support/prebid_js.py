"""The real Prebid.js, from npm."""

import fcntl
import shutil
import subprocess
from pathlib import Path

from tests.support.logs import require

PREBID = Path(__file__).parent / "npm"


def node(script, *arguments):
    """Runs a script in tests/support/npm, and returns its output."""
    require(shutil.which("node") and shutil.which("npm"), "Prebid.js needs node and npm")
    with (PREBID / "package.json").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if subprocess.run(["npm", "ls"], cwd=PREBID, capture_output=True).returncode:
            install = ["npm", "install", "--no-package-lock", "--ignore-scripts", "--no-audit"]
            done = subprocess.run(install, cwd=PREBID, capture_output=True, text=True)
            require(not done.returncode, f"npm could not install Prebid.js: {done.stderr[-300:]}")
    return subprocess.check_output(["node", PREBID / script, *arguments])
