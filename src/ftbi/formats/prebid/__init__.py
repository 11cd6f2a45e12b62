"""Reads the analytics logs of Prebid Server and Prebid.js as a traffic split.

They contain IP addresses, user ids and consent strings. Only the fields that `events.py` declares
are decoded, and no raw line or fragment is ever shown.
"""
