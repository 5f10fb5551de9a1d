"""What a stage is given and what it returns. Start at `stage.py`."""
