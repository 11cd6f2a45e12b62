"""Amazon S3 and Google Cloud Storage. A client is imported only when a path needs it."""

from functools import cache
from importlib import import_module

from ...schemas.errors import InputError
from .objects import Buckets, Looks, Objects

__all__ = ["NATIVE", "Buckets", "Looks", "native_buckets"]

NATIVE = {"s3": "aws", "gs": "gcp"}
"""Each scheme's extra, which is also the name of its module here."""


@cache
def native_buckets(scheme: str) -> Buckets:
    extra = NATIVE[scheme]
    try:
        module = import_module(f".{extra}", __package__)
    except ImportError:
        raise InputError(f"{scheme}:// needs an extra: pip install 'ftbi[{extra}]'") from None
    return Objects(module.Service())
