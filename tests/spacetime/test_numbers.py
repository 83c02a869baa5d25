"""A PUB's numbers are finite and real, and there are not too many."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_stpec import EDPECError
from qiskit_stpec.strategy.pubs import MAX_POINTS, MAX_VALUES
from tests.transpiler.support import task_of

T = Parameter("t")


def turn(angle):
    circuit = QuantumCircuit(1)
    circuit.rx(angle, 0)
    return circuit


@pytest.mark.parametrize(
    ("angle", "values", "message"),
    [
        (T, [2j], "2j of a parameter is complex"),
        (T, np.array([[0.1], [0.3 + 1j]]), r"0\.3\+1j.* is complex"),
        (T, {T: np.array([0.3 + 1j])}, "of t is complex"),
        (T, [[0.1], [np.inf]], "t is inf at point 1"),
        (1j * T, [0.3], r"not a finite real number at the values \[0\.3\]: it is .*t"),
        (1 / T, [[1], [0]], r"not a finite real number at the values \[0\.0\]: it is 1/t"),
    ],
)
def test_a_bad_angle_is_named(angle, values, message):
    with pytest.raises(EDPECError, match=message):
        task_of(turn(angle), "Z", values)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize(("bad", "shown"), [(np.nan, "nan"), (np.inf, "inf"), (2j, "2j")])
@pytest.mark.parametrize(
    "form", [dict, SparseObservable.from_list, lambda terms: ["Y", SparsePauliOp.from_list(terms)]]
)
def test_a_bad_coefficient_is_named_with_its_term(bad, shown, form):
    with pytest.raises(EDPECError, match="term Z") as raised:
        task_of(turn(0.3), form([("X", 1), ("Z", bad)]))
    assert shown in str(raised.value)


@pytest.mark.parametrize(
    ("observables", "points"), [(1, MAX_POINTS + 1), (MAX_VALUES // MAX_POINTS + 1, MAX_POINTS)]
)
def test_a_sweep_past_the_limit_is_refused_before_its_values_are_read(observables, points):
    with pytest.raises(EDPECError, match="limit for one PUB"):
        task_of(turn(T), [["Z"]] * observables, np.full((points, 1), np.nan))
