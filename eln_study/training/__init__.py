"""One training of ELN. Nothing here knows Ray or MLflow, so a debugger can step through it."""
