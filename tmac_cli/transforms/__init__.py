"""Invertible changes to a problem on its way to the solver. Start at `solution.py`."""
