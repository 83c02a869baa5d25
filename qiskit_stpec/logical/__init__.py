"""The post-selected generator, its inverse, acceptance and bias bounds. Internal.

"The paper" is Fischer, Javadi-Abhari, Martiel and Seif, "Spacetime mitigation of logical errors".
These words have one meaning throughout the package:

- A *fault* is one Pauli P at one place. It has a *rate* λ, which is a pure number and may be
  negative, and occurs with the probability p = (1 − e^(−2λ))/2. Its *magnitude* is |λ|.
- A *class* holds the faults of one syndrome. Class 0 holds the undetected ones.
- A *term* is a Pauli term of an observable. Its *cone* holds the faults that can change it.
- A fault's *influence* on a term, from 0 to 1, is half of what it can do to the term's value.
- A term's *shade* holds the faults of its cone that it leaves uncancelled. A strategy's ``cones``
  are without it.
- The *forecast* is a rough influence, with which a run predicts what its corrections do.
- A *generator term* is a summand κ(P − I) of the logical generator, with P a product of faults.
  It is *joint* if that product has several faults.
- A *correction*, or *event*, is one such P that is inserted in one randomization.
- A *gain* g leaves g times the logical generator. Cancellation is a gain of 0.
- A term's *damping* is the rate at which its value falls with the gain.
- A *mark* has a bit for each syndrome-weighted parity that a fault flips.
- *Deviations* are a learned model's plausible errors, with one column for each resampled model.

Shapes name their axes, and logarithms are natural. Three Boolean arguments recur:

- ``used``, shaped (checks, terms), says whether each check post-selects each term.
- ``cones``, shaped (faults, terms), says whether each fault can change each term.
- ``among``, shaped (faults, terms), says which faults a sum runs over.

Their last axis may also run over other cases, such as the components of the syndrome graph.
"""
