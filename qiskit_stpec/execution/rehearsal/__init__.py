"""Runtime's local mode: fake backends and Aer, simulated on the qubits in use."""
