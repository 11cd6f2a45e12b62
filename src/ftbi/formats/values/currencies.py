"""Currencies, by their codes and signs."""

import re

import numpy as np
import pyarrow as pa

from .names import distinct_names
from .nulls import NULL_MARKERS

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
_ALIASES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "R$": "BRL", "RMB": "CNY"}
_MAX_LENGTH = 32
_MAX_NON_STANDARD = 8


def currency_name(sign: str) -> str:
    return _ALIASES.get(sign.upper(), sign.upper())


def _parse_currency(text: str) -> str | None:
    """Returns None for no currency. OpenRTB's `cur` may be a list of the allowed currencies."""
    if text.startswith("[") and text.endswith("]"):
        single = re.fullmatch(r"\W+(\w{3})\W+", text)
        return single[1].upper() if single else None
    if text.lower() in NULL_MARKERS:
        return None
    return currency_name(text) if len(text) <= _MAX_LENGTH else ""


def parse_currencies(column: pa.Array, certain: bool) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns a row mask for each currency, and a mask of the rows with an invalid one.

    If the column is `certain` to hold currencies, a few non-standard names such as `Dollars` are
    accepted. More than that are treated as invalid.
    """
    signs, codes = distinct_names(column)
    names = [*map(_parse_currency, signs)]
    named = {name for name in names if name}
    accepted = named if certain and len(named - _KNOWN) <= _MAX_NON_STANDARD else named & _KNOWN
    numbers = {name: number for number, name in enumerate(sorted(accepted))}
    found = np.array([*(-1 if name is None else numbers.get(name, -2) for name in names), -1])[
        codes
    ]
    return {name: found == number for name, number in numbers.items()}, found == -2
