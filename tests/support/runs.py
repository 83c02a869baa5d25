"""Look inside a run."""

from qiskit_stpec.parts.kinds import Parts
from qiskit_stpec.rounds.layout import first_round


def first_pieces(sizer, kind):
    """The pieces of one kind of part in a run's first round."""
    purchase = first_round(sizer)
    return of_kind(purchase.manifest, purchase.pieces, kind)


def of_kind(manifest, pieces, kind):
    parts = Parts(manifest)
    return [piece for piece in pieces if parts.of(piece).kind == kind]


def kinds_by_round(job):
    """The kinds of part that each round of a job has bought."""
    parts = Parts(job._run.manifest)
    return [{parts.of(piece).kind for piece in each.pieces} for each in parts.manifest.rounds]


def shots_so_far(job):
    """Each PUB's shots in the rounds that are laid out."""
    return Parts(job._run.manifest).shots_by_pub(job._run.manifest.pieces)
