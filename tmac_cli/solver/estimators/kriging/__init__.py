"""Kriging: the conditional mean of a Gaussian process. Start at `estimator.py`."""
