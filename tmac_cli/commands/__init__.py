"""One Click command a file.

Commands import the numerical modules inside their functions, so that `--help` starts at once.
"""
