"""Forecast hubs: long tables of many teams' quantiles, replayed in order of time."""

from quantile_ensemble.hub._folder import read_forecasts
from quantile_ensemble.hub._replay import ensemble
from quantile_ensemble.hub._score import score

__all__ = ["ensemble", "read_forecasts", "score"]
