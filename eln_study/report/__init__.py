"""Statistics, tables, figures and the HTML report. It reads stored results and never trains."""
