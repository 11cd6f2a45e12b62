"""Run a command, and say what it cost."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

FTBI = (sys.executable, "-m", "ftbi")


class Cost(NamedTuple):
    seconds: float
    gibibytes: float
    """Peak resident memory."""


def cost_of(*command: object) -> Cost:
    began = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - began, usage.ru_maxrss * unit / 2**30)
