"""The kinds of potential, and the settings of each."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, create_model, model_validator

from sce_torch import limits
from sce_torch.config.fields import Length, Real, Section, Whole, Width, listed

# Each kind's class. It is named and not imported, so that a config is checked before torch loads.
POTENTIALS = {
    "neural": "sce_torch.potentials.neural:Neural",
    "grid": "sce_torch.potentials.grid:GridPotential",
    "gaussian": "sce_torch.potentials.gaussian:Gaussian",
    "custom": "sce_torch.potentials.custom:UserNetwork",
}


class PotentialConfig(Section):
    """Its other keys are the keyword arguments of the kind's `build`."""

    kind: str

    @property
    def size(self) -> int | None:
        """Hidden units or knots: None if the solver chooses, and 0 if this form cannot grow."""
        return 0


class _Unchecked(PotentialConfig):
    """For a kind with no section of its own. `build_potential` checks its keys."""

    model_config = ConfigDict(extra="allow")


class CustomConfig(PotentialConfig):
    """The user's own network, which is passed in Python."""

    kind: Literal["custom"]


class NeuralConfig(PotentialConfig):
    kind: Literal["neural"] = "neural"
    width: Width | None = None  # of the last hidden layer; default: from the density

    @property
    def size(self) -> int | None:
        return self.width


class GridConfig(PotentialConfig):
    """A spline on knots that follow the density; with `spacing` and `extent`, the paper's even grid."""

    kind: Literal["grid"]
    knots: Width | None = None  # default: from the electron count
    spacing: Length | None = None
    extent: Length | None = None

    @property
    def size(self) -> int | None:
        return 0 if self.spacing else self.knots

    @model_validator(mode="after")
    def _whole_grid(self) -> Self:
        if (self.spacing is None) != (self.extent is None):
            raise ValueError("needs both spacing and extent, or neither")
        if self.spacing and self.extent and not 1 <= self.extent / self.spacing <= limits.WIDTH:
            raise ValueError(f"needs an extent of 1 to {limits.WIDTH} spacings")
        return self


class GaussianConfig(PotentialConfig):
    """The paper's pseudocharge. The values are where the ascent starts; defaults come from the density."""

    kind: Literal["gaussian"]
    terms: Whole = Field(1, ge=1, le=16)  # concentric Gaussians on each site
    sigma: Annotated[list[Length], BeforeValidator(listed)] | None = None  # one for each term
    theta: Annotated[list[Real], BeforeValidator(listed)] | None = None  # one fewer: they share the charge
    R: Annotated[Real, Field(ge=0)] | None = None  # distance of the sites from the centroid

    @model_validator(mode="before")
    @classmethod
    def _terms_from_sigma(cls, data: Any) -> Any:
        if isinstance(data, dict) and "terms" not in data and data.get("sigma") is not None:
            return {**data, "terms": len(listed(data["sigma"]))}
        return data

    @model_validator(mode="after")
    def _lengths(self) -> Self:
        if self.sigma is not None and len(self.sigma) != self.terms:
            raise ValueError(f"needs one sigma for each of its {self.terms} terms")
        if self.theta is not None and len(self.theta) != self.terms - 1:
            raise ValueError(f"needs one theta fewer than its {self.terms} terms")
        return self


def _section(kind: str) -> type[PotentialConfig]:
    tag: Any = Literal[kind]
    own: dict[str, Any] = {
        "neural": NeuralConfig,
        "grid": GridConfig,
        "gaussian": GaussianConfig,
        "custom": CustomConfig,
    }
    return own.get(kind) or create_model(kind, __base__=_Unchecked, kind=(tag, ...))


if TYPE_CHECKING:
    AnyPotentialConfig = PotentialConfig
else:
    AnyPotentialConfig = reduce(or_, map(_section, POTENTIALS))
