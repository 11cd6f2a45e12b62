"""Floors files for Prebid.js and Prebid Server, their history, and the server of them."""
