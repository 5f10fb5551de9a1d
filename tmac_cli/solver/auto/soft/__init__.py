"""Soft ranks: the global low-rank fit with which `auto` begins. Start at `scheme.py`."""
