"""Training what the store lacks: the dispatcher, Ray Tune and the workers."""
