"""DeepLabv3+ and the networks made from it."""
