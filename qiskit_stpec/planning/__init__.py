"""PUBs and a guess of the noise in; bases, checks, orders and shots out. Internal."""
