"""Where this package's source is."""

from pathlib import Path

PACKAGE = Path(__file__).parent
