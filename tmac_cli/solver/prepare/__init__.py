"""From the input to values that a stage can work on: the survey, scaling and the hold-out."""
