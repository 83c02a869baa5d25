"""One way to run a basis: its checks, and its strategy on them."""

from __future__ import annotations

from typing import NamedTuple

from ..logical.strategy import Strategy
from ..logical.terms import TermFaults


class Choice(NamedTuple):
    """A strategy for one basis.

    Attributes:
        term_faults: The faults, as the basis's terms and this choice's checks see them.
        strategy: Which checks each term uses, and which corrections it weighs.
        symmetries: How many of the last checks are symmetries, added because they may pay.
    """

    term_faults: TermFaults
    strategy: Strategy
    symmetries: int = 0
