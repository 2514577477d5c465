"""What is stored, and where: the workspace folder, the phase store and MLflow."""
