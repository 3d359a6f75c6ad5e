"""Solvers for the Newton system [[-P, A'], [A, R]] with diagonal P and R."""
