"""Experiments on Qiskit Runtime's Executor. Internal."""
