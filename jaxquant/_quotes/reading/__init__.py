"""From a file to `Quotes`."""
