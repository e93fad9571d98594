"""Forecasts of the next period's covariance, and the risk figures and backtests built on them."""

from .api import forecast_covariance
from .backtest import Backtest
from .prices import returns_from_prices
from .result import Forecast

__all__ = ["Backtest", "Forecast", "forecast_covariance", "returns_from_prices"]
