"""Algorithm 1 of the paper. Start at `scheme.py`."""
