"""The names of phases in the store: hashes of the code, settings and data behind them."""
