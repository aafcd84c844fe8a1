"""Bringing what an earlier release stored up to the present format. Stored values never change."""

import math
from typing import Any

from sce_torch.bounds.estimate import within


def _add_estimate(values: dict[str, Any]) -> None:
    """The midpoint, which is the best value that version 1 gave."""
    error = math.hypot(values["lower_error"], values["upper_error"])
    values["estimate"], values["estimate_error"] = within(values["lower"], values["upper"], error)


def _from_1(data: dict[str, Any]) -> None:
    state = data.get("state")
    solution = data.get("solution")
    data["frame"]["hartree"] = data["frame"]["length"]
    holders = [state["current"], state["best"]] if state else []
    for holder in holders + ([solution] if solution else []):
        holder["pool"] = holder.pop("donors")
    if state:
        state.update(ladder={"rungs": [], "annealing": None}, bracket=None, minima=None)
        if data["density"]["kind"] not in ("line", "radial"):
            state["sizes"]["plan"] //= (
                4  # version 1's plan in 3D needed more configurations for as good a cost
            )
    if solution:
        solution["plan"]["limit"] = None
        _add_estimate(solution["bracket"])
    if data["result"]:
        _add_estimate(data["result"])


def _from_2(data: dict[str, Any]) -> None:
    """The flow starts from the finest finished plan. One that was still being annealed is hot."""
    if solution := data.get("solution"):
        limit = solution["plan"]["limit"]
        solution["plan"]["limit"] = limit and dict(zip(("value", "error"), limit))
    if state := data.get("state"):
        state = {"closing": None, "stalled": False, "attempts": 0} | state  # a file may lack these
        state["minima"] = state["minima"] and dict(zip(("x", "slack", "weights", "offset"), state["minima"]))
        rungs = state.pop("ladder")["rungs"]
        flow = {"plan": None, "potential": None, "work": 0.0, "stalled": False, "running": None}
        flow["x"] = rungs[-1] if len(rungs) else None
        data["state"] = state | {"flow": flow, "turn": 0, "plan": None}


def migrated(data: dict[str, Any]) -> dict[str, Any]:
    for step in (_from_1, _from_2)[data["format_version"] - 1 :]:
        step(data)
    return data
