"""Trying estimators on held-out entries, stacking them, and applying the stack."""
