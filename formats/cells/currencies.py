"""Currencies, by their codes and signs."""

import re

import numpy as np
import pyarrow as pa

from .names import distinct_names
from .nothing import SPELLINGS

COMMON_CODES = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|"
    "ZAR|KRW|SGD|HKD|TWD|THB|IDR|MYR|PHP|VND|ILS|AED|SAR|ARS|CLP|COP"
)
CODES = (
    f"{COMMON_CODES}|AFN|ALL|AMD|ANG|AOA|AWG|AZN|BAM|BBD|BDT|BGN|BHD|BIF|BMD|BND|BOB|BSD|BTN|BWP|"
    "BYN|BZD|CDF|CRC|CUP|CVE|DJF|DOP|DZD|EGP|ERN|ETB|FJD|FKP|GEL|GHS|GIP|GMD|GNF|GTQ|GYD|HNL|HRK|"
    "HTG|IQD|IRR|ISK|JMD|JOD|KES|KGS|KHR|KMF|KPW|KWD|KYD|KZT|LAK|LBP|LKR|LRD|LSL|LYD|MAD|MDL|MGA|"
    "MKD|MMK|MNT|MOP|MRU|MUR|MVR|MWK|MZN|NAD|NGN|NIO|NPR|OMR|PAB|PEN|PGK|PKR|PYG|QAR|RSD|RWF|SBD|"
    "SCR|SDG|SHP|SLE|SOS|SRD|SSP|STN|SYP|SZL|TJS|TMT|TND|TOP|TTD|TZS|UGX|UYU|UZS|VES|VUV|WST|XAF|"
    "XCD|XCG|XOF|XPF|YER|ZMW|ZWG"
)
_KNOWN = frozenset(CODES.split("|"))
_SAME = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "R$": "BRL", "RMB": "CNY"}
_MAX_LENGTH = 32
_MAX_OTHERS = 8


def currency_name(sign: str) -> str:
    return _SAME.get(sign.upper(), sign.upper())


def _named_by(cell: str) -> str | None:
    """None for no currency. OpenRTB's `cur` may be a list, of those in which bids are allowed."""
    if cell.startswith("[") and cell.endswith("]"):
        only = re.fullmatch(r"\W+(\w{3})\W+", cell)
        return only[1].upper() if only else None
    if cell.lower() in SPELLINGS:
        return None
    return currency_name(cell) if len(cell) <= _MAX_LENGTH else ""


def named_currencies(column: pa.Array, sure: bool) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows that name each currency; and the rows whose cell cannot be one.

    If the column is `sure` to hold currencies, a few names such as `Dollars` are taken at their
    word. Many are noise.
    """
    signs, codes = distinct_names(column)
    names = [*map(_named_by, signs)]
    named = {name for name in names if name}
    believed = named if sure and len(named - _KNOWN) <= _MAX_OTHERS else named & _KNOWN
    numbers = {name: number for number, name in enumerate(sorted(believed))}
    found = np.array([*(-1 if name is None else numbers.get(name, -2) for name in names), -1])[
        codes
    ]
    return {name: found == number for name, number in numbers.items()}, found == -2
