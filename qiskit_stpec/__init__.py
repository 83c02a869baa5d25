"""Spacetime probabilistic error cancellation with error detection, for Qiskit."""
