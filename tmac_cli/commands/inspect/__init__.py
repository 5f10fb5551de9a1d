"""`tmac inspect`."""
