"""The machines at hand, and the share of them that each trial gets."""
