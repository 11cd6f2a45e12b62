"""Floors files for Prebid.js and Prebid Server.

`publisher.FloorsPublisher` makes every floors file. Three commands drive it: `export` for
`ftbi floors`, `updater` for `ftbi stream --floors-out`, and `service` for `ftbi serve`.
"""
