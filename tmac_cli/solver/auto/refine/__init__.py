"""The stages that improve on the global fit where the data is smooth or locally low-rank."""
