"""From a folder of files to a checked `Catalog`."""
