"""``python -m qiskit_stpec.first_experiment``: under a minute on a device, with known values."""
