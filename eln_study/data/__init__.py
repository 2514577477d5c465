"""Images and masks: `ingest` finds and checks them, `decode` reads them, `loading` batches them."""
