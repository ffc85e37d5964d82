"""The large-sample method, which works on the prices of the totals."""
