"""Columns of numbers, as the bytes of JavaScript's typed arrays."""

import base64

import numpy as np

from ...schemas.records import Json
from ..estimates import Estimates
from ..intervals import WITHHELD, Lift


def typed_array(values: object, kind: str) -> Json:
    return {kind: base64.b64encode(np.ascontiguousarray(values, f"<{kind}").data).decode()}


def amounts(report: Estimates, micros: np.ndarray) -> Json:
    return typed_array(micros / report.money.micros, "f8")


def lift_arrays(lift: Lift, interval: bool = True, rows: np.ndarray | slice = slice(None)) -> Json:
    """Only the interval that the verdict rests on; and no figure that is known to mislead."""
    verdict = lift.verdict
    ends = {"value": np.where(verdict == WITHHELD, np.nan, lift.value)}
    if interval:
        ends |= {"low": lift.anytime_low, "high": lift.anytime_high}
    return {"verdict": typed_array(verdict[rows], "u1")} | {
        n: typed_array(e[rows], "f4") for n, e in ends.items()
    }
