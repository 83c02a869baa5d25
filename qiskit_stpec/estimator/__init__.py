"""The thin primitive: its options, the Estimator and its job. Internal."""
