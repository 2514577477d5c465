"""Taking a trained student away, and predicting with it."""
