"""The one error that users are shown."""


class InputError(ValueError):
    """The command or its input cannot be used. The message says why, and what would mend it."""


def said(error: Exception) -> str:
    named = isinstance(error, OSError) and error.filename
    return f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore
