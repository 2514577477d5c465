"""What a study comes to: its trials, keys and price. It knows neither Ray nor MLflow."""
