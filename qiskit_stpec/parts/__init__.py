"""The things that a run buys shots for. Each kind of part has a file, and ``kinds`` lists them.

Internal. These words are added:

- A *part* is one thing that buys shots, such as a PUB's circuit or the run's learning.
- A *unit* is one count of a part that the rule chooses. A part may have many units, or none.
- A *cell* is a PUB's circuit in one basis at one point, and is one unit.
- A *piece* is some randomizations of one of a part's experiments.
- A *purchase* is the pieces of one round, and a *manifest* is the record of all rounds.
"""
