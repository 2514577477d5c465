"""Running a study: its plan, Ray Tune, Optuna and the logging to MLflow."""
