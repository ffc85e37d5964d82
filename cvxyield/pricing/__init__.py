"""How prices choose an action, passes over scenarios, and the plan as data. No cvxpy."""
