"""Refiners for a tensor with one long axis, seen as a table with a row for each of its indices."""
