"""Typed settings, recipes and study files. Nothing here imports torch, Ray or MLflow."""
