"""The manifest, submission, rounds, recovery and the archive. Internal."""
