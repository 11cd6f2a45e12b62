"""`python -m ftbi`, with its polls, refreshes and checkpoints five times as frequent."""

import sys

from ftbi.cli import main
from ftbi.connectors import polling
from ftbi.connectors.files import reader
from ftbi.prebid import refresher, updater

if __name__ == "__main__":
    reader._POLL_SECONDS /= 5
    polling._MIN_CHECKPOINT_SECONDS /= 5
    refresher.MIN_INTERVAL /= 5
    updater.MIN_INTERVAL /= 5
    sys.exit(main())
