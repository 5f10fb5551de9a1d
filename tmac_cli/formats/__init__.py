"""Files: one module a format, behind `catalog` for reading and `writing` for writing."""
