"""The one error that users are shown."""


class InputError(ValueError):
    """The command or its input cannot be used. The message says why, and what would mend it."""
