"""Arguments of the wrong type or size, and broken weights, get an error that names them."""

import math
from fractions import Fraction

import pytest
import torch
from support import bell

import sce_torch
from sce_torch import InputError, densities, dft, interactions
from sce_torch.interactions import Exponential, Power, SoftCoulomb, Wire, Yukawa

LINE = bell(2, 1.0)


@pytest.mark.parametrize("entry", [sce_torch.solve, sce_torch.SCEModule])
@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("interaction", Yukawa, "the class Yukawa itself"),
        ("interaction", torch.reciprocal, r"Custom\(function\)"),
        ("interaction", interactions, "interaction must be"),
        ("potential", torch.nn.Linear, "the class Linear itself"),
        ("potential", Yukawa(), "potential must be"),
        ("optimizer", torch.optim.Adam, "the class Adam itself"),
        ("interaction", {"kind": "yukawa", "length": 10**400}, "interaction.length is too large"),
    ],
)
def test_an_object_in_the_wrong_place(entry, key, value, cause):
    with pytest.raises(InputError, match=cause):
        entry(LINE, **{key: value})


@pytest.mark.parametrize("huge", [10**400, -(10**400), 10**5000, Fraction(10**400)], ids=list("abcd"))
def test_a_number_beyond_float64(huge):
    calls = [
        *(Yukawa, Wire, SoftCoulomb, Power, Exponential, interactions.Custom, densities.hooke),
        lambda value: densities.gaussians([[0, 0]], 1, 1, electrons=value),
        lambda value: dft.isi(-1.0, value, -2.0, 1.0),
        lambda value: dft.spl(value, -0.1, -2.0),
        lambda value: sce_torch.solve(LINE, tolerance=value),
    ]
    for call in calls:
        with pytest.raises(InputError):
            call(huge)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_weights_that_are_not_finite_are_named(bad):
    module = sce_torch.SCEModule(LINE, Yukawa(), potential={"kind": "gaussian"})
    with torch.no_grad():
        next(module.parameters())[0] = bad
    with pytest.raises(InputError, match=r"weights .* NaN or an infinity"):
        _ = module.result
    network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanh())
    torch.nn.init.constant_(network[0].bias, bad)
    with pytest.raises(InputError, match=r"weights .* NaN or an infinity"):
        sce_torch.solve(LINE, potential=network)


@pytest.mark.parametrize(
    "value", [math, (k for k in ()), 2 * torch.ones(1, requires_grad=True)], ids=list("abc")
)
def test_a_setting_that_cannot_be_copied_is_named(value):
    for entry in sce_torch.solve, sce_torch.SCEModule:
        with pytest.raises(InputError, match=r"^seed must be a plain value"):
            entry(LINE, seed=value)
        with pytest.raises(InputError, match=r"^potential\.knots must be a plain value"):
            entry(LINE, potential={"kind": "grid", "knots": [value]})


@pytest.mark.parametrize("huge", [10**5000, Fraction(10**400), Fraction(10**5000)], ids=list("abc"))
@pytest.mark.parametrize("key", ["alpha", "gga", "tolerance"])
def test_a_huge_number_for_a_functional(key, huge):
    mol = pytest.importorskip("pyscf.gto").M(atom="He", verbose=0)
    with pytest.raises(InputError, match=key):
        dft.KSSCE(mol, **{key: huge})
