"""Estimators for a tensor that is also a table, with a row for each index of one axis."""
