"""Tables, wide and long.

A `Sheet` says what each column holds, whether it comes from text, Excel, Parquet or pandas. `wide`
and `long` make a tensor of it, and its `Origin` tells each writer which cells to change.
"""
