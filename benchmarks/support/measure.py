"""Run a command, and measure its time and memory."""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

FTBI = (sys.executable, "-m", "ftbi")


class Cost(NamedTuple):
    seconds: float
    gibibytes: float
    """Peak resident memory, plus the peak size of any files in memory, which that leaves out."""


def _memory_files_size(pid: int) -> int:
    with suppress(OSError):
        files = Path(f"/proc/{pid}/fd").iterdir()
        return sum(f.stat().st_size for f in files if os.readlink(f).startswith("/memfd:"))
    return 0


def cost_of(*command: object) -> Cost:
    def sample() -> None:
        while not ended.wait(0.2):
            sizes.append(_memory_files_size(process.pid))

    began, ended, sizes = time.perf_counter(), threading.Event(), [0]
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    threading.Thread(target=sample, daemon=True).start()
    _, status, usage = os.wait4(process.pid, 0)
    ended.set()
    if status:
        raise SystemExit(f"{command} failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - began, (usage.ru_maxrss * unit + max(sizes)) / 2**30)
