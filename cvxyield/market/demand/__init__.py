"""The exchange's demand: revenue curves, and fitting them to bids, to censored bids and to tests of
floors.
"""
