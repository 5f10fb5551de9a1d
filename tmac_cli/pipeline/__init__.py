"""The one job: infer, transform, solve, finish and score. Start at `job.py`."""
