"""Trying estimators on held-out entries, and applying their stack. Start at `level.py`."""
