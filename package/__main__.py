"""`python -m ftbi`."""

import sys

from ftbi.pipelines.cli import main  # pyright: ignore[reportMissingImports]

sys.exit(main())
