"""Every guess about the data. Each is said with its reason and the option that overrides it."""
