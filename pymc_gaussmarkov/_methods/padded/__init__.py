"""An ARIMA for any method: fillers give it a row for each step, and a regression its start."""
