"""Ray Tune: the trainable, its workers, and starting Ray."""
