"""Random tensors, trial masks and phase transitions."""
