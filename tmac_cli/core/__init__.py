"""The types that every layer shares: sources, masks, the problem and the options."""
