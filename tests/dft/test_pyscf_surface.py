"""What PySCF offers on a mean field is honoured by KSSCE, or refused."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import cc, ci, fci, grad, gto, hessian, lib, mp, qmmm, scf, sgx, solvent, tdscf
from pyscf import dft as pyscf_dft
from pyscf.df.grad import rks as fitted_gradients
from pyscf.pbc import gto as periodic
from pyscf.scf import addons, stability

from sce_torch import InputError, dft
from sce_torch.scf.molecule.terms import Terms

QUICK = {"potential": "gaussian", "max_cycles": 0, "tolerance": 0.1}  # no training: only the plumbing counts
H2 = "H 0 0 0; H 0 0 1.4"

pytestmark = pytest.mark.filterwarnings("ignore:.*(under testing|deprecated|not fully tested)")


def molecule(atom="He", basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, unit="bohr", verbose=0, **options)


@pytest.fixture(scope="module", autouse=True)
def each_guess_is_analysed_once():
    """Finding the first density's symmetry takes longer than the whole of these small calculations."""
    guess = Terms.guess
    known = {}

    def remembered(terms):
        key = terms.mol._atm.tobytes(), terms.mol._env[gto.PTR_ENV_START :].tobytes(), terms.mol.nelec
        if key not in known:
            known[key] = guess(terms)
        return known[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Terms, "guess", remembered)
        yield


def pure_gga(atom="Be", **options):
    """At alpha = 1 the loop is the same, has no noise, and can be compared with PySCF's."""
    field = dft.KSSCE(molecule(atom, **options), 1)
    field.grids.level = 0
    return field


def pyscf_gga(atom="Be", **options):
    field = pyscf_dft.RKS(molecule(atom, **options), xc="pbe")
    field.grids.level = 0
    return field


@pytest.fixture(scope="module")
def helium():
    return dft.KSSCE(molecule(), **QUICK).run()


DERIVATIVES = {
    "nuc_grad_method": lambda mf: mf.nuc_grad_method().kernel(),
    "Gradients": lambda mf: mf.Gradients().kernel(),
    "grad.RKS": lambda mf: grad.RKS(mf).kernel(),
    "grad.RHF": lambda mf: grad.RHF(mf).kernel(),
    "grad.ROKS": lambda mf: grad.ROKS(mf).kernel(),
    "grad.UKS": lambda mf: grad.UKS(mf).kernel(),
    "density_fit": lambda mf: mf.density_fit().nuc_grad_method().kernel(),
    "df.grad": lambda mf: fitted_gradients.Gradients(mf.density_fit()).kernel(),
    "COSX": lambda mf: sgx.sgx_fit(mf).nuc_grad_method().kernel(),
    "x2c": lambda mf: mf.x2c().nuc_grad_method().kernel(),
    "qmmm": lambda mf: qmmm.mm_charge(mf, [[0, 0, 3]], [0.1]).nuc_grad_method().kernel(),
    "PCM": lambda mf: solvent.PCM(mf).nuc_grad_method().kernel(),
    "scanner": lambda mf: grad.RKS(mf.as_scanner()).as_scanner()(mf.mol),
    "Hessian": lambda mf: mf.Hessian().kernel(),
    "hessian.RKS": lambda mf: hessian.rks.Hessian(mf).kernel(),
    "df.hessian": lambda mf: mf.density_fit().Hessian().kernel(),
    "TDA": lambda mf: mf.TDA().kernel(),
    "get_ab": lambda mf: tdscf.rks.TDDFT(mf).get_ab(),
    "tdscf.TDHF": lambda mf: tdscf.rhf.TDHF(mf).kernel(),
    "newton": lambda mf: mf.newton().kernel(),
    "scf.newton": lambda mf: scf.newton(mf).kernel(),
    "stability": lambda mf: mf.stability(),
    "external stability": lambda mf: stability.rhf_external(mf),
    "response": lambda mf: scf.hf.RHF.gen_response(mf),
    "to_uks": lambda mf: mf.to_uks().kernel(),
    "to_gks": lambda mf: mf.to_gks().kernel(),
    "convert_to_uhf": lambda mf: addons.convert_to_uhf(mf).kernel(),
    "to_gpu": lambda mf: mf.to_gpu(),
}


@pytest.mark.parametrize("route", DERIVATIVES)
def test_derivatives_and_conversions_are_refused_by_every_route(helium, route):
    with pytest.raises(NotImplementedError, match="KSSCE"):
        DERIVATIVES[route](copy.copy(helium))


@pytest.mark.parametrize("route", ["grad.ROKS", "density_fit", "scf.newton", "to_uks"])
def test_an_open_shell_with_a_gga_refuses_them_too(route):
    with pytest.raises(NotImplementedError, match="KSSCE"):
        DERIVATIVES[route](dft.KSSCE(molecule("Li", spin=1), 0.5))


def test_an_unknown_module_of_pyscf_cannot_evaluate_the_gga_in_place_of_the_mix(helium):
    with pytest.raises(NotImplementedError):
        eval("field._numint", {"__name__": "pyscf.new_property", "field": helium})


def test_without_sce_the_gradient_is_pyscfs():
    ours, theirs = (grad.RKS(make(H2).run()).kernel() for make in (pure_gga, pyscf_gga))
    assert ours == pytest.approx(theirs, abs=1e-4)


def assigned(**attributes):
    return lambda mf: mf.set(**attributes)


def wrapped(name):
    """A wrapper that is not PySCF's."""

    def wrap(mf):
        mixin = type("Unknown", (), {name: lambda self, *a, **k: getattr(type(mf), name)(self, *a, **k)})
        return mf.view(type("Wrapped", (mixin, type(mf)), {}))

    return wrap


def excited(mf):
    start = scf.RHF(mf.mol).run()
    return addons.follow_state_(mf, start.mo_coeff[:, 1:])


CHANGES = {
    "PCM": (lambda mf: mf.PCM(), "solvent"),
    "ddCOSMO": (lambda mf: mf.ddCOSMO(), "solvent"),
    "ddPCM": (lambda mf: solvent.ddPCM(mf), "solvent"),
    "fitted PCM": (lambda mf: mf.density_fit().PCM(), "solvent"),
    "smearing": (lambda mf: addons.smearing(mf, sigma=0.3), "smearing"),
    "smearing_": (lambda mf: addons.smearing_(mf, sigma=0.3), "smearing"),
    "follow_state": (excited, "get_occ"),
    "get_occ": (assigned(get_occ=lambda *_: np.array([1.0, 1.0])), "get_occ"),
    "nelec": (assigned(nelec=(2, 0)), "nelec"),
    "irrep_nelec": (assigned(irrep_nelec={"s+0": (2, 0)}), "irrep_nelec"),
    "disp": (assigned(disp="d3bj"), "disp"),
    "nlc": (assigned(nlc="vv10"), "nlc"),
    "xc": (assigned(xc="wb97m-v"), "non-local"),
    "omega": (assigned(omega=0.3), "omega"),
    "screened molecule": (lambda mf: mf.reset(mf.mol.set(omega=0.3)), "omega"),
    "_eri": (assigned(_eri=np.ones(6)), "_eri"),
    "get_ovlp": (assigned(get_ovlp=lambda *_: np.eye(2)), "get_ovlp"),
    "complex get_hcore": (assigned(get_hcore=lambda *_: np.array([[0, 1j], [-1j, 0]])), "get_hcore"),
    "tolerance": (assigned(tolerance=1e-6), "pass it to KSSCE"),
    "gga": (assigned(gga="blyp"), "set xc"),
    "level_shift": (assigned(level_shift=(0.1, 0.2)), "level_shift"),
    "max_cycle": (assigned(max_cycle=-1), "max_cycle"),
    "cell": (lambda mf: mf.set(mol=periodic.M(atom="He", a=4 * np.eye(3), verbose=0)), "molecule"),
}
for name in "get_veff", "get_fock", "get_jk", "get_j", "energy_elec", "energy_tot", "eig", "make_rdm1":
    CHANGES[f"assigned {name}"] = assigned(**{name: lambda *_: 0}), name
    CHANGES[f"wrapped {name}"] = wrapped(name), name


@pytest.mark.parametrize("change", CHANGES)
def test_what_the_loop_would_ignore_is_refused(change):
    apply, cause = CHANGES[change]
    field = apply(dft.KSSCE(molecule(), **QUICK))
    with pytest.raises(InputError, match=cause):
        field.kernel()
    assert not field.converged and field.mo_coeff is None


def test_an_open_shell_takes_only_its_molecules_electrons():
    with pytest.raises(InputError, match="nelec"):
        pure_gga("Li", spin=1).run(nelec=(3, 0))
    with pytest.raises(InputError):
        addons.smearing(pure_gga("Li", spin=1), sigma=0.1).run()
    assert pure_gga("Li", spin=1).run(nelec=(2, 1), irrep_nelec={}).converged


def in_a_field(mf):
    core = mf.get_hcore() + 0.02 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: core, energy_nuc=lambda: 1.0)


def without_redundancy(mf):
    mf.check_linear_dependency = lambda s, *_: addons.canonical_orth_(s, 0.5)
    return mf


HAMILTONIANS = {
    "density_fit": lambda mf: mf.density_fit("weigend"),
    "COSX": lambda mf: sgx.sgx_fit(mf.set(xc="pbe0"), "weigend"),
    "x2c": lambda mf: mf.x2c(),
    "qmmm": lambda mf: qmmm.mm_charge(mf, [[0, 0, 3]], [0.3]),
    "get_hcore": in_a_field,
    "xc": assigned(xc="b3lyp"),
    "omega": assigned(xc="camb3lyp", omega=0.5),
    "remove_linear_dep": lambda mf: addons.remove_linear_dep_(mf, threshold=0.5, lindep=1),
    "check_linear_dependency": without_redundancy,
}


@pytest.fixture(scope="module")
def plain_energy():
    return pure_gga(H2).kernel()


@pytest.mark.parametrize("change", HAMILTONIANS)
def test_changes_of_the_hamiltonian_act_as_in_pyscf(plain_energy, change):
    if change == "check_linear_dependency" and not hasattr(scf.hf.SCF, change):
        pytest.skip("this PySCF has no such method")
    ours, theirs = (HAMILTONIANS[change](make(H2)).kernel() for make in (pure_gga, pyscf_gga))
    assert ours == pytest.approx(theirs, abs=1e-7)
    assert abs(ours - plain_energy) > 1e-6


def test_a_changed_core_hamiltonian_reaches_the_sce_loop(helium):
    core = helium.get_hcore() + 0.25 * helium.get_ovlp()
    field = dft.KSSCE(helium.mol, **QUICK).run(get_hcore=lambda *_: core)
    assert field.e_tot == pytest.approx(helium.e_tot + 0.5, abs=1e-5)


def path(field):
    energies = []
    field.run(callback=lambda variables: energies.append(variables["e_tot"]))
    assert field.converged and len(energies) == field.cycles
    return energies


AIDS = {
    "diis": assigned(diis=False),
    "damp": assigned(diis=False, damp=0.3),
    "diis_start_cycle": assigned(diis_start_cycle=4),
    "diis_space": assigned(diis_space=1),
    "diis_damp": assigned(diis_damp=0.3),
    "ADIIS": assigned(DIIS=scf.ADIIS),
    "EDIIS": lambda mf: mf.set(diis=scf.EDIIS()),
    "level_shift": assigned(level_shift=0.2),
    "dynamic_level_shift": lambda mf: addons.dynamic_level_shift_(mf, 1e4),
    "init_guess": assigned(init_guess="1e"),
    "conv_tol_grad": assigned(conv_tol_grad=1e-9),
}


@pytest.fixture(scope="module")
def plain_path():
    return path(pure_gga())


@pytest.mark.parametrize("aid", AIDS)
def test_aids_to_convergence_change_the_path_and_not_the_end(plain_path, aid):
    energies = path(AIDS[aid](pure_gga()))
    assert energies != plain_path
    assert energies[-1] == pytest.approx(plain_path[-1], abs=1e-7)
    if aid == "damp":
        assert energies != path(AIDS["diis"](pure_gga()))


def test_a_rule_of_occupation_that_the_solution_obeys_is_accepted():
    field = addons.frac_occ(pure_gga("B", spin=1)).run()
    assert field.converged and field.mo_occ[2:5] == pytest.approx(1 / 3)


def test_the_kernels_arguments_and_the_chk_file(tmp_path):
    file = tmp_path / "a.chk"
    seen = []
    field = pure_gga().set(chkfile=str(file))
    energy = field.kernel(dump_chk=False, callback=seen.append, conv_tol=1e-3)
    assert not file.exists() and len(seen) == field.cycles
    assert (field.callback, field.conv_tol) == (None, 1e-9)
    assert field.kernel() < energy
    assert lib.chkfile.load(str(file), "scf/e_tot") == field.e_tot
    assert pure_gga().run(chkfile=str(file), init_guess="chkfile").cycles == 1
    with pytest.raises(InputError, match="not init_dm"):
        field.kernel(init_dm=None)


def test_the_users_hooks_are_called():
    calls = []
    field = pure_gga().set(
        pre_kernel=lambda _: calls.append("pre"), post_kernel=lambda _: calls.append("post")
    )
    field.run(check_convergence=lambda variables: variables["cycle"] == 1 and variables["norm_gorb"] > 0)
    assert (calls, field.converged, field.cycles) == (["pre", "post"], True, 2)


@pytest.mark.slow
def test_a_threshold_below_the_potentials_noise_is_reported():
    with pytest.warns(RuntimeWarning, match="short of conv_tol .* and conv_tol_grad"):
        field = dft.KSSCE(molecule(basis="cc-pvtz"), tolerance=1e-2).run(conv_tol=1e-14, conv_tol_grad=1e-10)
    assert field.converged


@pytest.mark.slow
def test_a_scanner_gives_each_molecules_own_energy(helium):
    scanner = dft.KSSCE(molecule("Li", charge=1), **QUICK).as_scanner()
    assert scanner(scanner.mol) < -7
    scanner(helium.mol)
    assert scanner.e_bracket[0] < helium.e_bracket[1] and helium.e_bracket[0] < scanner.e_bracket[1]
    with pytest.raises(InputError, match="own molecule"):
        scanner.get_veff(molecule("Li", charge=1))


def test_the_orbitals_serve_other_methods(helium):
    exact = fci.FCI(scf.RHF(helium.mol).run()).kernel()[0]
    assert fci.FCI(helium).kernel()[0] == pytest.approx(exact, abs=1e-9)
    assert helium.CASCI(2, 2).kernel()[0] == pytest.approx(exact, abs=1e-9)
    for method in cc.CCSD, ci.CISD:
        assert method(helium.to_hf()).run().e_tot == pytest.approx(exact, abs=1e-6)
    blyp = pyscf_dft.RKS(helium.mol, xc="blyp").kernel()
    for convert in helium.to_ks, helium.to_rks, helium.to_uks:
        assert convert("blyp").kernel() == pytest.approx(blyp, abs=1e-7)
    assert helium.to_uhf().kernel() == pytest.approx(scf.RHF(helium.mol).kernel(), abs=1e-7)
    assert mp.MP2(helium).run().e_corr < 0
    assert helium.analyze(verbose=0)[1] == pytest.approx(0, abs=1e-9)
    assert pickle.loads(pickle.dumps(helium)).energy_tot() == pytest.approx(helium.e_tot, abs=1e-9)


@pytest.mark.slow
def test_forces_come_from_differences_of_energies():
    finite_diff = pytest.importorskip("pyscf.tools.finite_diff")
    field = dft.KSSCE(molecule(H2, "sto-3g", charge=1, spin=1)).run()  # one electron: SCE is exact
    exact = scf.RHF(field.mol).run().nuc_grad_method().kernel()
    assert finite_diff.Gradients(field).kernel() == pytest.approx(exact, abs=1e-3)
