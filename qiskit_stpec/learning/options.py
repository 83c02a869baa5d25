"""The options of learning."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, NonNegativeInt

from .._pickling import Pickled


def _distinct(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] == pair[1]:
        raise ValueError("a pair needs two different qubits")
    return min(pair), max(pair)


_Pair = Annotated[tuple[NonNegativeInt, NonNegativeInt], AfterValidator(_distinct)]


class LearningOptions(Pickled, BaseModel):
    """The budget and the fit of :func:`learn_noise`, which documents the fields."""

    model_config = ConfigDict(extra="forbid", validate_assignment=True)

    num_randomizations: int = Field(default=32, ge=8)
    shots_per_randomization: int = Field(default=128, ge=1)
    depths: tuple[Annotated[int, Field(ge=2, multiple_of=2)], ...] = Field(
        default=(2, 4, 16), min_length=1
    )
    auxiliary_settings: int = Field(default=18, ge=0)
    rates: Literal["auto", "signed", "nonnegative"] = "auto"
    model: Literal["auto", "layers", "gates"] = "auto"
    pairs: tuple[_Pair, ...] = ()

    def is_set(self, *names: str) -> bool:
        """Say whether the user gave any of these fields."""
        return not self.model_fields_set.isdisjoint(names)
