"""Trials and measurements: synthetic tensors, masks, scores, summaries, phase plots."""
