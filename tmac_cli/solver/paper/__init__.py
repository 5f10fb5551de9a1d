"""Algorithm 1 of the paper. Start at `algorithm.py`, and then read `scheme.py`."""
