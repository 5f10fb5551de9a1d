"""Estimators: each predicts the gaps of one block. Start at `estimator.py`."""
