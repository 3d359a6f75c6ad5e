"""Derivatives of a solve, from the optimality conditions and not from the loop."""
