"""The tests' cluster runs with the operator's settings."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_script_overrides_only_addresses_folders_and_sizes():
    keys = re.findall(r"^([a-z].*?):", (ROOT / "scripts/cluster/flink.yaml").read_text(), re.M)
    allowed = r"\.(address|port|bind-host|dirs?|savepoint-dir|numberOfTaskSlots|cores)$|\.memory\."
    assert keys and [key for key in keys if not re.search(allowed, key)] == []
