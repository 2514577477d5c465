"""Which images are for training, validation and test, and that none is on two sides."""
