"""The market: contracts, supply, scenarios, exchange curves and their estimation. No cvxpy."""
