"""The plots of a path, of its residuals and of a backtest."""
