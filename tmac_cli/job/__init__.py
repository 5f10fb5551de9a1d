"""One completion: its plan, its list of stages, and resuming it."""
