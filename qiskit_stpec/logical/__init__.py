"""The post-selected generator, its inverse, acceptance and bias bounds. Internal."""
