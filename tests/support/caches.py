"""Caches for what Beam and argparse compute repeatedly, which is half of a small replay's time."""

import argparse
import logging
from copy import deepcopy
from functools import lru_cache
from types import FunctionType, MethodType

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import core

_init_options, _get_signature = PipelineOptions.__init__, core.get_signature
_cached_gettext = lru_cache(1024)(argparse._)


@lru_cache(1024)
def _parsed(kind, *flags):
    _init_options(options := object.__new__(kind), [*flags])
    return vars(options)


def _cached_init_options(self, flags=None, **named):
    """Each `view_as`, and so each type check, builds an argument parser."""
    if named or not isinstance(flags, list):
        return _init_options(self, flags, **named)
    logging.basicConfig()  # The original's only side effect.
    vars(self).update(deepcopy(_parsed(type(self), *flags)), _flags=flags)


@lru_cache(1024)
def _method_signature(function):
    return _get_signature(MethodType(function, object()))


def _cached_get_signature(function):
    """Each bundle inspects every method of its DoFn."""
    if isinstance(function, MethodType) and isinstance(function.__func__, FunctionType):
        return _method_signature(function.__func__)
    return _get_signature(function)


def install(patch):
    patch.setattr(PipelineOptions, "__init__", _cached_init_options)
    patch.setattr(core, "get_signature", _cached_get_signature)
    # Otherwise argparse looks for translations on disk, and asks for the terminal's size.
    patch.setattr(argparse, "_", _cached_gettext)
    patch.setenv("COLUMNS", "80")
    patch.setenv("LINES", "24")
