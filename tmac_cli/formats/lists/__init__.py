"""Lists of entries: FROSTT's and the Tensor Toolbox's text, and Matrix Market."""
