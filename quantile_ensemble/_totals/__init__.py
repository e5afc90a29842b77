"""Sums of rows: a Gaussian copula that is learned from held-out forecasts."""
