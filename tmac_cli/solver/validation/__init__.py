"""Observed entries that are set aside, as hard to fill as the real gaps. Start at `draw.py`."""
