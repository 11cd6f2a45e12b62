"""Whatever operators and traffic do, the stream accounts for every auction as a replay does."""

import os
import time

from hypothesis import HealthCheck, Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.support.live_loop import LiveLoop


def test_any_sequence_of_steps():
    until = time.monotonic() + 60 * float(os.environ.get("FTBI_SEARCH_MINUTES", "0"))
    quick = settings(
        max_examples=8,
        stateful_step_count=15,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(LiveLoop, settings=quick)
    while time.monotonic() < until:
        longer = settings(quick, derandomize=False, stateful_step_count=40, print_blob=True)
        run_state_machine_as_test(LiveLoop, settings=longer)
