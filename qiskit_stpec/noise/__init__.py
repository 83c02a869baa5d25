"""Physical noise: layers, SPAM, the file format and imports. Internal."""
