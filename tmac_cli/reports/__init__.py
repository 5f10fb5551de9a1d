"""What people read: the log, scores, the summary of a file, and plots."""
