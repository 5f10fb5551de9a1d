"""Refiners: each proposes a fill from the best one so far. Start at `refiner.py`."""
