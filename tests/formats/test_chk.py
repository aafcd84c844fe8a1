import numpy as np
import pytest
from wavefunction_files import HYDRIDE, assert_is, pyscf, run

from sce_torch import InputError
from sce_torch.densities import read
from sce_torch.errors import DensityWarning


def dump(field, path):
    pyscf.scf.chkfile.dump_scf(
        field.mol, str(path), field.e_tot, field.mo_energy, field.mo_coeff, field.mo_occ
    )
    return path.read_bytes()


def test_ucasscf(tmp_path):
    field = run("Be 0 0 0; H 0 1 2.3", "sto-3g", "UHF", spin=1)
    dump(field, tmp_path / "f")
    active = pyscf.mcscf.UCASSCF(field, 4, 3).run(chkfile=str(tmp_path / "f"), conv_tol=1e-11)
    assert_is(read(tmp_path / "f"), field, active.make_rdm1(), rtol=1e-4)


def test_casscf_of_an_earlier_geometry_is_passed_over(tmp_path):
    earlier = run("Li 0 0 0; H 1 2 2.01")
    field = run(HYDRIDE)
    dump(earlier, tmp_path / "f")
    earlier.CASSCF(2, 2).run(chkfile=str(tmp_path / "f"))
    dump(field, tmp_path / "f")
    with pytest.warns(DensityWarning, match="CASSCF"):
        assert_is(read(tmp_path / "f"), field)


@pytest.mark.parametrize(
    "damage", [pytest.param("end", marks=pytest.mark.slow), "heap", "orbital", "occupation"]
)
def test_damage_is_refused(tmp_path, damage):
    field = run(HYDRIDE)
    data = bytearray(dump(field, tmp_path / "f"))
    if damage == "end":  # from within the global heap, whose free space then has no size
        start = data.index(b"GCOL") + 64
        data[start:] = bytes(len(data) - start)
    elif damage == "heap":  # the size of its first object
        data[data.index(b"GCOL") + 25] ^= 0x08
    else:
        value = field.mo_coeff[0, 0] if damage == "orbital" else np.array([2.0, 2.0, 0.0])
        data[data.index(value.tobytes()) + 6] ^= 0x10
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=r"damaged|truncated"):
        read(tmp_path / "f")
