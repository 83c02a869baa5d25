"""The pass that replaces another device's own measurement or reset by the plain one."""

from __future__ import annotations

from collections.abc import Collection

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from ..errors import warn
from ..spacetime.definitions import STANDARD


class MatchReadouts(TransformationPass):
    """In a flat circuit, keep an instruction such as ``measure_2`` only if the device has it."""

    def __init__(self, supported: Collection[str]) -> None:
        super().__init__()
        self._supported = set(supported)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        for name in sorted(dag.count_ops().keys() - self._supported):
            if name.startswith(("measure_", "reset_")):
                plain = name.partition("_")[0]
                warn(f"The device has no {name!r}, so {plain!r} takes its place.")
                for node in dag.named_nodes(name):
                    dag.substitute_node(node, STANDARD[plain])
        return dag
