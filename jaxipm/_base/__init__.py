"""Helpers that know nothing of linear programming."""
