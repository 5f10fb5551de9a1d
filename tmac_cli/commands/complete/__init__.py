"""`tmac complete`."""
