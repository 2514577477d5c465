"""The work that a study still needs, and what it costs."""
