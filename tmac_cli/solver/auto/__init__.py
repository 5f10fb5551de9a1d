"""The `auto` scheme: a shrinking ridge with momentum, steered by held-out entries."""
