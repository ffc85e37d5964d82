"""Passes over scenarios at given prices: the dual's value, gradient and Hessian."""
