"""The paper's primal and dual over every scenario, for any cvxpy solver."""
