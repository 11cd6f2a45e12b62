"""`--help` begins with what a first run needs, and still lists everything."""

import re
import shlex

import pytest

from ftbi import cli
from ftbi.commands import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_few_options_come_first_and_none_is_lost(command):
    parser, commands = cli._parser()
    usage, _, example, first, *_ = (text := commands[command].format_help()).split("\n\n")
    assert len(usage) < 90 and first.startswith("main options:")
    assert 1 <= len(re.findall(r"^  \S", first, re.MULTILINE)) <= 8
    listed = re.findall(r"^  (?:-h, )?(--[\w-]+)", text, re.MULTILINE)
    assert sorted(listed) == sorted(commands[command]._option_string_actions.keys() - {"-h"})
    assert parser.parse_args(shlex.split(example)[1:]).command == command
