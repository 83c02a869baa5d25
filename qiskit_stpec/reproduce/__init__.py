"""Simulated counterparts of the paper's figures and tables. Run it as a command. Internal."""
