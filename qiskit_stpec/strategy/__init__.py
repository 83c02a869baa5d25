"""PUBs and a model in, settings out: terms, bases, checks, orders and twins. Internal.

The words of ``logical`` keep their meanings, and these are added:

- A *task* is one PUB as arrays. A *point* is one set of its parameter values.
- An *observable* is a real sum of Pauli terms. The *size* of a coefficient is its absolute value.
- A *basis* gives each wire a letter to be measured in, and holds the terms that it reads.
- A *candidate* is one way to run a basis: its checks, an order and a shade.
- A *tolerance* is the absolute bias that an observable may have, in the observable's own units.
- A *setting* is the candidate that was taken, in the form that is stored with a run.
- A *design* is all the settings of one task, with its twins.

There is one decision: each basis takes its cheapest candidate whose bias fits the tolerance.
``planner`` takes a PUB through these modules, in this order:

    task          reads the PUB
    models        says which noise model holds for it
    bases         groups its terms, and finds the checks that each basis can read
    candidates    lists the ways to run a basis, and has the cost function
    tolerance     says how much bias is allowed
    basis_search  shades one basis's candidates, and finds the cheapest that fits
    search        takes the order at which all bases together are cheapest
    setting       records the decision
    redrawing     decides again under another model, for a further round or for each copy

Letters are held as the codes of ``spacetime.gates``, in which 0 is the identity.
"""
