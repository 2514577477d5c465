"""Finding, checking, splitting and loading images. Only `batches` imports torch."""
