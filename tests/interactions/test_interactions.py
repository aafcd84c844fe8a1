"""Other repulsions: both bounds against exact values, the tail, U, and stored runs."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from support import assert_brackets, bell

import sce_torch
from benchmarks.exact import two_electron_energy
from sce_torch import InputError, densities
from sce_torch.adversary import build_adversary, tabulator_for
from sce_torch.adversary.base import SEARCH, slack
from sce_torch.config.schema import Settings
from sce_torch.densities import models
from sce_torch.densities.spatial import Spatial
from sce_torch.geometry import reduced_problem
from sce_torch.hartree import hartree_energy, hartree_potential
from sce_torch.interactions import Coulomb, Custom, Exponential, Power, SoftCoulomb, Yukawa
from sce_torch.interactions.numerics import pair_energy, traits
from sce_torch.interactions.sections import config_section
from sce_torch.potentials import build_potential

# V of a Gaussian on a line, by the shift: N = 2 with s = 1, N = 3 with s = 2, and N = 2.5 with s = 2.
SHIFTS = {
    Coulomb(): (0.6459850, 1.2017809, 0.6982419),
    SoftCoulomb(1.0): (0.5386158, 1.0908879, 0.6490888),
    Exponential(): (0.5533101, 1.0601197, 0.6147824),
    Power(3): (0.2872797, 0.2652835, 0.1118249),
    Yukawa(1.0): (0.1415937, 0.1372015, 0.0570123),
}
LINES = (2, 1.0), (3, 2.0), (2.5, 2.0)
PAIR = models.exponential(2, 0, 2)


@pytest.mark.parametrize("w", SHIFTS, ids=repr)
def test_the_shift_has_the_known_cost(w):
    for line, exact in zip(LINES, SHIFTS[w]):
        assert sce_torch.comotion_energy(bell(*line), interaction=w) == pytest.approx(exact, abs=2e-7)


@pytest.mark.parametrize(
    ("w", "k"), [(SoftCoulomb(1.0), 1), (Exponential(), 2), (Power(3), 1), (Yukawa(1.0), 0)], ids=repr
)
def test_both_bounds_close_on_a_line(w, k):
    result = sce_torch.solve(bell(*LINES[k]), interaction=w, tolerance=3e-4)
    assert result.lower - 1e-7 <= SHIFTS[w][k] <= result.upper + 1e-7 and result.gap <= 3e-4
    assert (result.hartree_energy is None) == isinstance(w, Power | Yukawa)


def test_a_better_plan_than_the_shift_is_found_where_w_is_concave():
    density = bell(2, 0.5)
    w = SoftCoulomb(1.0)
    assert sce_torch.comotion_energy(density, interaction=w) == pytest.approx(0.783295, abs=1e-6)
    result = sce_torch.solve(density, interaction=w, tolerance=3e-4)
    assert result.lower - 1e-5 <= 0.77512 <= result.upper + 1e-5 and result.gap <= 3e-4
    x, weights = result.plan()
    assert float(weights @ w((x[:, 0, 0] - x[:, 1, 0]).abs())) == pytest.approx(result.upper)
    assert float(weights @ x[..., 0].square().mean(1)) == pytest.approx(0.25, rel=1e-4)


def test_a_screened_pair_in_3d():
    result = sce_torch.solve(PAIR, interaction=Yukawa(2.0), symmetry=False, tolerance=5e-3)
    exact = two_electron_energy(lambda r: np.exp(-2 * r), 20, lambda d: np.exp(-d / 2) / d)
    assert result.lower - 3 * result.lower_error <= exact <= result.upper + 3 * result.upper_error
    assert result.gap <= 5e-3


def test_a_custom_repulsion_is_stored_as_a_table(tmp_path):
    w = Custom(lambda d: 1 / (1 + d) ** 2)
    result = sce_torch.solve(PAIR, interaction=w, out=tmp_path)
    assert_brackets(result, two_electron_energy(lambda r: np.exp(-2 * r), 20, lambda d: (1 + d) ** -2), 1e-4)
    loaded = sce_torch.load(tmp_path)
    far = [[0, 0, 1e4]]
    assert loaded.to_dict() == result.to_dict() and loaded.potential(far) == pytest.approx(1e-8, rel=1e-2)
    assert sce_torch.evaluate(tmp_path).lower == pytest.approx(result.lower, rel=1e-5)
    assert config_section(w)["kind"] == "custom" and "distances" in (tmp_path / "config.yaml").read_text()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda d: -1 / d, "attracts"),
        (lambda d: -torch.log(d), "attracts or does not decay"),
        (lambda d: 1 + 1 / d, "does not decay"),
        (lambda d: 1 / d + torch.exp(-((d - 3) ** 2)), "rises with distance"),
        (lambda d: torch.sqrt(1 - d), "not finite"),
        (lambda d: 1.0 * (d < 1), "jumps"),
        (lambda d: d.sum(), "for each distance"),
    ],
)
def test_a_bad_repulsion_is_refused_with_its_cause(function, cause):
    with pytest.raises(InputError, match=cause):
        Custom(function)


DENSITIES = {
    "line": lambda: bell(3, 2.0),
    "sphere": lambda: models.exponential(3, 0, 2),
    "plane": lambda: densities.gaussians([[0, 0], [2, 1]], [0.6, 1], 1.5),
    "space": lambda: densities.gaussians([[0, 0, 0], [2, 1, 0], [0, 1, 1]], [0.6, 1, 0.8], 1),
}


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("w", [Power(0.5), Power(3), SoftCoulomb(2.0)], ids=repr)
def test_any_weights_keep_the_tail(name, w):
    problem = reduced_problem(DENSITIES[name](), w)
    potential = build_potential(problem, Settings().potential, np.random.default_rng(0))
    potential.head.add_(0.1)
    far = np.outer([1e7, -1e7], np.ones(problem.dim) / problem.dim**0.5)
    v = potential(problem.tensor(problem.inward(far))) / problem.hartree
    assert v.tolist() == pytest.approx([2 * float(pair_energy(w, 1e7))] * 2, rel=1e-3)


def test_v_decays_as_an_exponential_repulsion_does():
    problem = reduced_problem(bell(3, 2.0), w := Exponential())
    potential = build_potential(problem, Settings().potential, np.random.default_rng(0))
    x = np.array([40.0, 80])
    near, far = potential(problem.tensor(problem.inward(x[:, None]))).numpy() / pair_energy(w, x)
    assert far / near == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("name", ["line", "plane"])
def test_the_compiled_adversary_minimises_the_true_slack(name):
    problem = reduced_problem(DENSITIES[name](), Yukawa(1.5))
    rng = np.random.default_rng(0)
    potential = build_potential(problem, Settings().potential, rng)
    starts = problem.tensor(problem.scatter(problem.draw(32, rng), rng))
    x, value = build_adversary(
        "compiled", problem, potential, tabulator_for("auto", problem, potential, 1e-5)
    ).relax(starts, SEARCH)
    true = slack(problem.interaction, potential, x) + potential(x[:, 0])
    assert (value - true).abs().max() < 1e-4
    assert (true - build_adversary("torch", problem, potential).relax(x, SEARCH).value).median() < 1e-5


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    "w",
    [SoftCoulomb(0.3), Power(0.7), Power(2.9)]
    + [pytest.param(w, marks=pytest.mark.slow) for w in (Exponential(), Yukawa(0.4), Power(1.8))],
    ids=repr,
)
def test_u_of_a_gaussian(dim, w):
    """The distance of two of its points follows a chi distribution."""
    r = np.linspace(0, 10, 2001)
    rho = 2 * np.exp(-r * r / 2) / (2 * np.pi) ** (dim / 2)
    forms = (
        [bell(2, 1.0)]
        if dim == 1
        else [
            (densities.circular, densities.radial)[dim - 2](r, rho),
            densities.gaussians([[1.0] * dim], 1, 2),
        ]
    )
    if traits(w).core >= dim:
        assert all(hartree_energy(density, w) == math.inf for density in forms)
        return

    def smooth(d):
        return float(pair_energy(w, max(d, 1e-30))) * max(d, 1e-30) ** traits(w).core * math.exp(-d * d / 4)

    exact = (
        2
        * quad(smooth, 0, 20, weight="alg", wvar=(dim - 1 - traits(w).core, 0))[0]
        / (2 ** (dim - 1) * math.gamma(dim / 2))
    )
    assert [hartree_energy(density, w) for density in forms] == pytest.approx([exact] * len(forms), rel=2e-6)


def test_v_h_is_tabulated_once_for_each_repulsion(monkeypatch):
    density = bell(2, 1.0)
    points = np.array([[0.3], [40.0]])
    first = hartree_potential(density, SoftCoulomb(1.0), points)
    assert (hartree_potential(density, SoftCoulomb(2.0), points) < first).all()
    monkeypatch.setattr(type(density), "_convolved", None)
    assert (hartree_potential(density, SoftCoulomb(1.0), points) == first).all()


def test_multipoles_give_the_coulomb_terms_of_a_molecule():
    from pyscf import gto, scf

    mol = gto.M(atom="O 0 0 0.1; H 0 0.76 -0.47; H 0 -0.76 -0.47", basis="6-31g", verbose=0)
    density = densities.from_pyscf(scf.RHF(mol).run())
    points = np.array([[0.1, 0, 0.2], [1, 2, 0], [0, 30, 1e5]])
    assert type(density)._convolved is Spatial._convolved
    assert hartree_energy(density, w := Power(1.0)) == pytest.approx(density.hartree_energy(), rel=1e-5)
    assert hartree_potential(density, w, points) == pytest.approx(density.hartree_potential(points), rel=1e-4)


def test_electrons_that_can_avoid_each_other_cost_nothing():
    box = densities.line(np.linspace(0, 4, 9), np.full(9, 0.5))
    result = sce_torch.solve(box, interaction=Custom(lambda d: (1 - d).clamp_min(0) ** 2), max_seconds=None)
    assert (result.lower, result.upper, result.status) == (0, 0, "tolerance")


@pytest.mark.parametrize("form", ["gaussian", "grid", pytest.param("network", marks=pytest.mark.slow)])
def test_every_form_of_the_potential_takes_another_repulsion(form, tmp_path):
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    own = {"potential": network} if form == "network" else {}
    settings = {"potential": {"kind": form}, "nodes": 64, "max_cycles": 1, "trainer": {"logger": False}} | own
    optimizer = {"kind": "envelope", "steps": 10} if form == "grid" else {"steps": 2}
    result = sce_torch.solve(
        bell(2, 1.0), interaction=Exponential(), optimizer=optimizer, out=tmp_path, **settings
    )
    assert 0.9 * 0.5533101 < result.lower <= 0.5533102
    assert torch.equal(sce_torch.load(tmp_path, **own).potential([[0.4]]), result.potential([[0.4]]))


def test_a_power_law_is_the_same_problem_at_any_size():
    small, large = (reduced_problem(bell(3, width), Power(12)) for width in (1e-2, 1e3))
    assert pair_energy(small.interaction, 0.7) == pytest.approx(pair_energy(large.interaction, 0.7))
