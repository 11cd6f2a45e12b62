"""The one error that users are shown."""


class InputError(ValueError):
    """The command or its input cannot be used. The message says why, and how to fix it."""


def error_message(error: Exception) -> str:
    named = isinstance(error, OSError) and error.filename
    return f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore
