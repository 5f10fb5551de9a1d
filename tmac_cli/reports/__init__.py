"""What people read: the log, scores, the summary of a file, pictures and the report."""
