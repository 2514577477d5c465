"""What a study comes to: its arms and trials. It knows neither Ray nor MLflow."""
