"""The kinds of value that settings take."""

import sys
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from sce_torch import limits
from sce_torch.errors import InputError, shown


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def whole_if_near(count: float) -> float:
    """An int for a count that is whole but for rounding, so that it is stored and printed as one."""
    return round(count) if abs(count - round(count)) < 1e-9 else count


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Real = Annotated[float, BeforeValidator(_not_a_flag)]
Positive = Annotated[Real, Field(gt=0)]
Length = Annotated[Real, Field(ge=1e-12, le=1e12)]
Electrons = Annotated[
    Real,
    Field(ge=limits.FEWEST_ELECTRONS, le=limits.ELECTRONS),
    AfterValidator(whole_if_near),
    PlainSerializer(whole_if_near, return_type=Any),
]
Width = Annotated[Whole, Field(ge=4, le=limits.WIDTH)]
Unit = Literal["bohr", "angstrom", "nm", "pm"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


# What Python callers may give for each section that has kinds.
SECTION_FORMS = {
    "interaction": "a repulsion such as interactions.Yukawa(1.0) or interactions.Custom(function)",
    "potential": "an instance of torch.nn.Module, or a section such as {'kind': 'grid'}",
    "optimizer": "a section such as {'kind': 'envelope'}",
}


def check_argument(key: str, value: Any) -> None:
    """Refuse a keyword argument that no config could hold, and that the schema could not explain."""
    if key in SECTION_FORMS and not isinstance(value, str | Mapping | Section | None):
        found = f"the class {value.__name__} itself" if isinstance(value, type) else shown(value)
        raise InputError(f"{key} must be {SECTION_FORMS[key]}, not {found}.")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{key} is too large: it has over 300 digits.")
    if isinstance(value, Mapping):
        for name, part in value.items():
            check_argument(f"{key}.{name}", part)
    elif isinstance(value, list | tuple):
        for part in value:
            check_argument(key, part)
