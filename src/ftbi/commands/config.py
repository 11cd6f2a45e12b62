"""`--config FILE.toml`: options from a file that all the commands can share."""

import tomllib
from argparse import Action, ArgumentError, ArgumentParser, _AppendAction
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ftbi.schemas.errors import InputError
from ftbi.schemas.records import Json

from .values import file

RESULTS, BEAM_OPTIONS = "results", "beam-options"
_NOT_KEYS = ("help", "version", "config")


def add_config_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=file,
        metavar="FILE.toml",
        help='options from a file, as in delay = "5m"; the command line overrides them',
    )


def _actions(parser: ArgumentParser) -> dict[str, Action | None]:
    """By key. Beam's options have no action, as the parser only passes them on."""
    named: dict[str, Action | None] = {
        option[2:]: action
        for option, action in parser._option_string_actions.items()
        if option.startswith("--") and option[2:] not in _NOT_KEYS
    }
    for action in parser._actions:
        if action.dest in (RESULTS, "sink"):  # A stream's --to is the other commands' RESULTS.
            named[RESULTS] = action
    return named | ({BEAM_OPTIONS: None} if parser.get_default("beam_flags") is not None else {})


def _load(path: str) -> Json:
    content = Path(path).read_bytes()
    is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeError:
        raise InputError(f"{path} is not text in UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path} is not valid TOML: {error}; text needs quotes, as in delay = "5m"'
        ) from None


def _check_known(keys: Collection[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            close = get_close_matches(key.lower(), known, 1)
            advice = f"did you mean {close[0]}?" if close else "a key is an option's name"
            raise InputError(f"{where}: unknown key {key}; {advice}")


def _text(value: Any) -> str:
    if isinstance(value, bool | list | dict):
        raise ValueError("it needs text in quotes, or a number")
    if "\0" in (text := value.isoformat() if hasattr(value, "isoformat") else str(value)):
        raise ValueError("it has a null character")
    return text


def _texts(value: Any, is_repeatable: bool) -> list[str]:
    if isinstance(value, dict) and is_repeatable:
        return [f"{name}={_text(each)}" for name, each in value.items()]
    return [*map(_text, value if isinstance(value, list) else [value])]


def _as_words(parser: ArgumentParser, action: Action, value: Any) -> list[str]:
    """The option as it would be typed."""
    option, is_repeatable = action.option_strings[-1], isinstance(action, _AppendAction)
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("it must be true or false, with no quotes")
        return [option] * value
    texts = _texts(value, is_repeatable)
    if not is_repeatable and len(texts) != 1:
        if "," not in str(action.metavar):
            raise ValueError("it takes one value")
        texts = [",".join(texts)] if texts else []
    for text in texts:
        parser._check_value(action, parser._get_value(action, text))
    return [f"{option}={text}" for text in texts]


def _default_positional(action: Action, value: Any) -> None:
    takes_several = action.nargs in ("+", "*")
    if not (texts := _texts(value, False)) or not all(texts):
        raise ValueError("it is empty")
    if len(texts) > 1 and not takes_several:
        raise ValueError("it takes one value")
    action.nargs, action.default = ("*", texts) if takes_several else ("?", texts[0])
    action.required = False


class Config:
    """The whole file's keys are checked, so that any command finds a mistake in it."""

    def __init__(self, path: str, parsers: Mapping[str, ArgumentParser]) -> None:
        self._path, self._parsers, self._keys = path, parsers, _load(path)
        known = {name: _actions(parser) for name, parser in parsers.items()}
        _check_known(self._keys, set(known).union(*known.values()), path)
        for name in known.keys() & self._keys.keys():
            if not isinstance(self._keys[name], dict):
                raise InputError(f"{path}: {name} is a command, so it must be a table, [{name}]")
            _check_known(self._keys[name], known[name], f"{path}, [{name}]")

    def apply(self, command: str, typed: Sequence[str]) -> tuple[list[str], list[str]]:
        """Returns the options that were not typed, and then those of Beam's that were not.

        RESULTS becomes the parser's default, and so do the names of the shared options.
        """
        parser, own = self._parsers[command], self._keys.get(command, {})
        actions, names = _actions(parser), {word.partition("=")[0] for word in typed}
        chosen = {
            actions[key]: (key, keys[key], keys is own)
            for keys in (self._keys, own)
            for key in sorted(keys.keys() & actions.keys(), key=lambda key: key != RESULTS)
        }
        words, beam_words, shared = list[str](), list[str](), set[str]()
        for action, (key, value, is_own) in chosen.items():
            try:
                if action is None:
                    flags = _texts(value, False)
                    if not all(flag.startswith("--") for flag in flags):
                        raise ValueError('each must be a whole option, as in "--parallelism=2"')
                    beam_words = [flag for flag in flags if flag.partition("=")[0] not in names]
                elif not action.option_strings:
                    _default_positional(action, value)
                elif names.isdisjoint(action.option_strings):
                    words += _as_words(parser, action, value)
                    shared.update(() if is_own else [action.dest])
            except (ValueError, ArgumentError) as error:
                reason = error.message if isinstance(error, ArgumentError) else error
                raise InputError(f"{self._path}: {key}: {reason}") from None
        parser.set_defaults(shared_options=shared)
        return words, beam_words
