"""The kinds of value that settings take."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from sce_torch import limits


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Real = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
Length = Annotated[Real, Field(ge=1e-12, le=1e12)]
Electrons = Annotated[Whole, Field(ge=1, le=limits.ELECTRONS)]
Width = Annotated[Whole, Field(ge=4, le=limits.WIDTH)]
Unit = Literal["bohr", "angstrom"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
