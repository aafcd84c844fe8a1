"""The sizes and depths that differ from one geometry to another. Each geometry states its own."""

from dataclasses import dataclass
from typing import NamedTuple


class AuditSize(NamedTuple):
    """How large an audit is."""

    least_nodes: int
    node_factor: int  # times the training's nodes, where that is more
    restarts: int  # of every node, at the least


@dataclass(frozen=True)
class Tuning:
    tolerance: float  # the default, on (upper - lower) / upper
    first_nodes: int  # of the first cycle, at the least
    nodes_per_unit: int  # ... and for each hidden unit or knot, so that the head cannot fit single nodes
    most_nodes: int
    check: AuditSize  # after each cycle; it only steers the training
    final: AuditSize  # the one that is reported
    kept_minima: int  # for each node of an audit
    first_damping: float  # of the bundle at ten electrons or more, in units of the whitened head
    negligible: float  # of the precision: the bundle ends its cycle once steps change less
    growth: float  # of the hidden units or knots, from one cycle to the next
    refit_steps: int  # of Adam on the hidden layers, between cycles
    noisy_start: bool  # the first plan is a sample, so its forces are fitted by regression
    warm_start: bool  # a similar density's potential is a better start than a plan's forces
    splined_final: AuditSize | None = None  # replaces `final` where the flow adds a spline
