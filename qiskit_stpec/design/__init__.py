"""PUBs and a model in, settings out: terms, bases, checks, orders and twins. Internal."""
