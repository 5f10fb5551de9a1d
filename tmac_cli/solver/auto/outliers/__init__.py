"""Outliers that only a fit can show. Gross ones go earlier, in `prepare.screen`."""
