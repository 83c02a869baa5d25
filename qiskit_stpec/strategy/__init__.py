"""PUBs and a model in, settings out: terms, bases, checks, orders and twins. Internal.

The words of ``logical`` keep their meanings, and these are added:

- A *task* is one PUB as arrays. A *point* is one set of its parameter values.
- An *observable* is a real sum of Pauli terms. The *size* of a coefficient is its absolute value.
- A *basis* gives each wire a letter to be measured in, and holds the terms that it reads.
- A *grouping* is a list of bases that hold each term once.
- A *menu* lists the *choices* for one basis: the strategies, each with its checks.
- A *setting* is the choice that was taken, in the form that is stored with a run.
- A *design* is all the settings of one task, with its twins.
- A *tolerance* is the absolute bias that an observable may have, in the observable's own units.

Letters are held as the codes of ``spacetime.gates``, in which 0 is the identity.
"""
