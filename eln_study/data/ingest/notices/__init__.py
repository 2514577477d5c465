"""Checks of data that can be read, but perhaps not as it was meant. Each names its fix."""
