"""A module for each command. Each imports what it runs only when run, as Beam alone takes seconds.

A module's docstring is its line of help. It has `add_arguments(parser)`, and `run(arguments)`,
which returns the exit status. Its help begins with its `EXAMPLE` and any `MAIN_OPTIONS`.
"""

COMMANDS = (
    "replay",
    "stream",
    "report",
    "ladder",
    "serve",
    "floors",
    "explain",
    "sweep",
    "backup",
    "simulate",
    "paper",
)
SERVICES = "stream", "serve"
"""They run until they are stopped."""
DONE, TOO_MANY_REJECTED, UNUSABLE, INTERRUPTED = 0, 1, 2, 130
