"""``update`` and ``backtest``, which reweight a trace, and refit where the weights will not do."""
