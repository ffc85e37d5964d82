"""The exchange's demand: revenue curves, fitted to bids, censored bids or tests of floors."""
