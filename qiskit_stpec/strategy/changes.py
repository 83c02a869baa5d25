"""Say how the circuit that runs differs from the one that the user wrote."""

from __future__ import annotations

from ..spacetime.requests import METADATA_KEY
from .task import Task

_KEEP_GATES = "To keep an echo's gates, put a barrier between its halves before you transpile."


def describe_changes(task: Task) -> list[str]:
    """Return a sentence for the plan on each change that the user may not expect."""
    annotation, sentences = task.metadata.get(METADATA_KEY, {}), []
    if task.delays:
        sentences.append(
            f"The circuit's delays ({task.delays:,}) are left out, so the device does not wait "
            "there. No ideal value depends on them. To measure what a wait does, run the circuit "
            "with Runtime's own Estimator."
        )
    if not task.circuit.edges:
        if entangled := annotation.get("entangled"):
            sentences.append(
                "All the circuit's two-qubit gates cancelled when it was transpiled, so none "
                f"runs. {_KEEP_GATES}"
            )
        elif entangled is None and len(task.placed) > 1:
            sentences.append(
                "The transpiled circuit has no two-qubit gate. If you wrote any, they have "
                f"cancelled. {_KEEP_GATES}"
            )
    if annotation.get("mediators") and "candidates" in annotation:
        sentences.append(
            f"The pass manager added mediators ({annotation['mediators']:,}) as checks. "
            "add_checks=None leaves them out."
        )
    return sentences
