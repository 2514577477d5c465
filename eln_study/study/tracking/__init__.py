"""Logging trials to MLflow."""
