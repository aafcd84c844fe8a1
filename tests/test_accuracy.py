"""Long runs against published values (`make accuracy`). docs/atoms.md gives their sources."""

import numpy as np
import pytest
from support import assert_plan_is_behind_upper, outside_slack

import sce_torch
from benchmarks import molecules
from benchmarks.estimates import far_atoms
from benchmarks.exact import random_sphere
from benchmarks.peers import cells_of, network_simplex
from sce_torch import densities, dft
from sce_torch.adversary import build_adversary
from sce_torch.bounds.audit import Depth, audit
from sce_torch.config.schema import Settings
from sce_torch.ranks import Ranks
from sce_torch.solver.setup import build_problem

pytestmark = pytest.mark.slow


@pytest.fixture
def train(cli):
    def run(config, *words):
        cli("train", "--config", config, *words, "max_seconds=null", "trainer.logger=false", "--out", "run")
        result = sce_torch.load("run")
        assert result.status == "tolerance" and result.lower_paper <= result.lower <= result.upper
        return result

    return run


@pytest.mark.parametrize("seed", range(5))
def test_beryllium_with_any_seed(train, seed):
    result = train("be", f"seed={seed}")
    assert result.gap <= 2e-5 and 3.24843 <= result.lower <= 3.248502


def test_beryllium_by_the_envelope_with_the_torch_adversary(train):
    assert train("be_envelope").lower == pytest.approx(3.248501, rel=2e-4)


def test_beryllium_without_its_symmetry(train):
    result = train("be", "symmetry=false", "tolerance=3e-3")
    assert result.lower <= 3.248501 <= result.upper


@pytest.mark.parametrize(
    ("atom", "spin", "published"),
    [
        ("He", 0, 0.5517251),
        ("Li", 1, None),
        ("Be", 0, 3.1516816),
        ("N", 3, None),
        ("Ne", 0, 46.0638018),
        ("Ar", 0, 180.0502542),
    ],
)
def test_atoms(train, atom, spin, published):
    result = train("ne", f"density.geometry={atom} 0 0 0", f"density.spin={spin}")
    assert result.density.kind == "radial" and result.gap <= 1e-4
    if published:  # a co-motion value, which is not the best plan from neon on
        assert result.upper < published if result.electrons >= 10 else result.lower <= published + 1e-6
        assert result.upper == pytest.approx(published, rel=2e-3)


def test_ten_electrons_beat_the_comotion_functions(train):
    result = train(
        "be", "density.kind=exponential", "density.electrons=10", "density.power=0.5", "tolerance=1e-4"
    )
    assert result.lower <= 9.62689 and 9.62685 <= result.upper < 9.6323957


@pytest.mark.parametrize("electrons", range(2, 11))
def test_a_separate_adversary_on_random_spheres(electrons):
    rng = np.random.default_rng(electrons)
    result = sce_torch.solve(random_sphere(rng, electrons)[0], max_seconds=None)
    assert 0 <= result.gap <= 1e-4
    assert_plan_is_behind_upper(result, 1e-6)
    radii, mass = result.density.rule(8)
    outside = outside_slack(result, radii, 24, rng)
    missed = np.maximum(result.slack(np.outer(radii, [0, 0, 1])).numpy() - outside, 0)
    assert mass @ missed < 1e-6 * result.upper and outside.min() >= result.g - 1e-6 * result.upper


@pytest.mark.parametrize("electrons", range(2, 7))
def test_the_trimer(train, electrons):
    result = train("trimer", f"density.electrons={electrons}")
    assert result.gap <= 1e-3 and (electrons != 4 or (result.lower <= 3.0109 and result.upper >= 3.0093))
    assert_plan_is_behind_upper(result)


@pytest.mark.parametrize(
    ("name", "gap", "low", "high"),
    [("h2", 5e-4, 0.3587, 0.3589), ("lih", 1.5e-3, 2.4375, 2.4396), ("h2o", 3e-3, 32.110, 32.149)],
)
def test_molecules(train, name, gap, low, high):
    result = train(name)
    assert result.gap <= gap and result.lower <= high and low <= result.upper
    if name == "h2o":  # its least plan is a sample whose own noise reaches the 1e-3 that is asserted
        result = sce_torch.solve(result.density, tolerance=2.5e-4, max_seconds=None)
    assert_plan_is_behind_upper(result)


@pytest.mark.parametrize(("distance", "published"), [(1.42122, -0.958644), (4, -0.660457), (8, -0.632957)])
def test_stretched_hydrogen_with_a_full_ci_density(train, distance, published):
    result = train(
        "h2", f"density.geometry=H 0 0 0; H 0 0 {distance}", "density.method=fci", "density.basis=aug-cc-pvtz"
    )
    problem = build_problem(result.density, Settings())
    assert result.gap <= 5e-4
    assert network_simplex(problem, cells_of(problem, 2048, fold=True)) == pytest.approx(
        result.lower, rel=3e-4
    )
    assert 0 < result.w_inf - published < 3e-3  # the basis explains only a part of this; see docs/atoms.md


def test_a_density_with_no_symmetry():
    rng = np.random.default_rng(5)
    density = densities.gaussians(rng.normal(0, 1.3, (4, 3)), rng.uniform(0.3, 1, 4), [1.1, 0.7, 0.9, 0.3])
    result = sce_torch.solve(density, max_seconds=None)
    assert 0 <= result.gap <= 1e-3
    assert_plan_is_behind_upper(result)


def hartree_fock(geometry, basis="cc-pvdz"):
    from pyscf import gto, scf

    return scf.RHF(gto.M(atom=geometry, basis=basis, verbose=0)).run()


@pytest.mark.parametrize(("name", "width"), [("WATER", 2.5e-3), ("METHANOL", 8e-3), ("BENZENE", 2e-2)])
def test_sixteen_times_the_restarts_move_lower_by_under_a_tenth_of_the_width(name, width):
    density = densities.from_pyscf(hartree_fock(getattr(molecules, name)))
    solution = sce_torch.solve(density, absolute_tolerance=width, max_seconds=None)._solution
    problem = solution.problem
    potential = solution.potential
    size = solution.problem.tuning.splined_final
    depth = Depth(size.nodes, 16 * size.restarts, np.inf)
    deep = audit(
        problem, potential, build_adversary("auto", problem, potential), solution.pool, depth, Ranks(), (1,)
    )
    assert solution.bracket.lower - deep.lower < solution.bracket.width / 10


@pytest.mark.parametrize(("atom", "allowed"), [("Be", 8e-4), ("Ne", 8e-4), ("Mg", 1.5e-3)])
def test_the_estimate_of_an_atom_without_its_symmetry(atom, allowed):
    density = densities.from_pyscf(hartree_fock(f"{atom} 0 0 0"))
    true = sce_torch.solve(density, absolute_tolerance=allowed / 4, max_seconds=None)
    found = sce_torch.solve(density, symmetry=False, absolute_tolerance=6 * allowed, max_seconds=None)
    assert found.lower < true.upper and true.lower < found.upper
    assert abs(found.estimate - true.estimate) < min(allowed, 4 * found.estimate_error + true.estimate_error)


def test_two_atoms_far_apart():
    widths = [0.4, 1.0]
    atom = sce_torch.solve(densities.gaussians(np.zeros((2, 3)), widths, 1), tolerance=1e-5)
    pair = sce_torch.solve(
        densities.gaussians(np.outer([0, 0, 1, 1], [0, 0, 60]), 2 * widths, 1), tolerance=2e-4
    )
    true = far_atoms(atom.density, 60)
    assert pair.lower < true and abs(pair.estimate - true) < 4 * pair.estimate_error
    assert dft.w_inf_prime(pair) == pytest.approx(2 * dft.w_inf_prime(atom), rel=5e-3)


def test_the_sum_rule_of_the_fields_on_a_coarse_grid():
    from pyscf.dft import gen_grid

    field = hartree_fock(molecules.WATER)
    result = sce_torch.solve(densities.from_pyscf(field))
    grid = gen_grid.Grids(field.mol).set(level=2).build()
    found = result.fields(grid.coords)
    assert grid.weights @ (found["density"] * found["w_inf"]) == pytest.approx(result.w_inf, rel=5e-4)
