"""From values at several gains to the value at a gain of 0, as functions of arrays. Internal.

A *curve* is an observable's value against the gain. ``prior`` says which curves are plausible,
``fit`` gives the posterior, and ``choice`` picks the gains to run. See docs/extrapolation.md.
"""
