"""Columns as the quantities that they are. Start at `kinds.py`. The solver sees numbers only."""
