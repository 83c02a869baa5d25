"""The jobs of a run: submit them, wait, recover, resume and save. Internal."""
