"""The logs that Prebid Server and Prebid.js write, read as a traffic split.

They hold addresses, user ids and consent strings. Only the fields that `events.py` declares are
ever decoded, and nothing here shows a line or a part of one.
"""
