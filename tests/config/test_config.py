"""Configs as people type them, and the command line's refusals."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sce_torch import InputError
from sce_torch.config import yaml_text
from sce_torch.config.complexes import ComplexConfig
from sce_torch.config.loading import override, parse_overrides, read_config, shipped_configs, validate
from sce_torch.config.schema import Config

CLEAN = (
    "density:\n  kind: trimer\n  electrons: 3\ntolerance: 1e-3  # é\npotential: {kind: neural, width: 32}\n"
)
BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{new}: &{new} [{', '.join(['*' + old] * 9)}]\n" for old, new in zip("abcdefghi", "bcdefghij")
)


def load(path, content, *words):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return validate(override(read_config(str(path)), parse_overrides(words)), Config)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("  ", "\t", 1),
        CLEAN.replace("1e-3", "1.0D-3"),
        CLEAN.replace("1e-3", '"0.001"'),
        CLEAN.replace("\n  electrons", "\ndensity.electrons"),
    ],
)
def test_spellings_of_one_config(tmp_path, content):
    config = load(tmp_path / "a.yaml", content)
    assert (config.tolerance, config.density.electrons) == (1e-3, 3)
    assert config == load(tmp_path / "b.yaml", CLEAN)


@pytest.mark.parametrize("name", shipped_configs())
def test_shipped_configs_are_valid_and_survive_a_round_trip(tmp_path, name):
    data = read_config(name)
    model = ComplexConfig if "fragments" in data else Config
    config = validate(data, model)
    (tmp_path / "a.yaml").write_text(yaml_text.dump(config.model_dump(mode="json")))
    assert validate(read_config(str(tmp_path / "a.yaml")), model) == config


def test_paths_are_relative_to_the_config(tmp_path):
    folder = tmp_path / "mes densités"
    folder.mkdir()
    assert load(folder / "a.yaml", "density: ../é 1.csv").density.path == str(tmp_path / "é 1.csv")


def test_a_new_kind_starts_its_section_afresh(tmp_path):
    config = load(tmp_path / "a.yaml", CLEAN, "potential.terms=2", "potential.kind=gaussian", "seed=7")
    assert (config.potential.kind, config.potential.terms, config.seed) == ("gaussian", 2, 7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "tolerance: 1e-4\n", "line 6.*'tolerance' appears twice"),
        (CLEAN.replace("tolerance", "tolerence"), "did you mean 'tolerance'"),
        (CLEAN.replace("width", "widht"), "'potential.widht'; did you mean 'width'"),
        (CLEAN.replace("trimer", "trimmer"), "did you mean 'trimer'"),
        (CLEAN.replace("3\nt", "0\nt"), "density.electrons .*0.001"),
        (CLEAN.replace("3\nt", "5000\nt"), "density.electrons .*200"),
        (CLEAN + "nodes: 1e9", "nodes"),
        (CLEAN + "seed: !!python/name:os.getcwd ''", "not valid YAML"),
        ("tolerance: 1e-3", "needs the key 'density'"),
        ("", "must hold lines"),
        (BOMB, "aliases"),
        ("a: " + "[" * 5000, "nested deeper"),
        ("#" * 2**21, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_config_gets_one_sentence(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as error:
        load(tmp_path / "a.yaml", content)
    assert "\n" not in str(error.value)


PIECES = st.sampled_from(
    [*"{}[]:,&*!|>'\"#\n\t-?.\0", "<<: ", "*a", "&a ", "1e999", "null", "kind: ", "1: ", "!!int "]
)


@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), PIECES), min_size=1, max_size=3))
def test_a_mutated_config_is_valid_or_refused(tmp_path_factory, edits):
    text = CLEAN
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        assert load(tmp_path_factory.getbasetemp() / "mutant.yaml", text).density.kind == "trimer"
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--config", "be", "tolerence=1e-3"], "did you mean 'tolerance'"),
        (["--config", "bee"], "did you mean 'be'"),
        (["--config", "be", "trainer.device=2"], "did you mean 'devices'"),
        (["--config", "be", "trainer.precision=32"], "float64"),
        (["--config", "be", "trainer.gradient_clip_val=1"], "no meaning"),
        (["--config", "wire_L6", "interaction.kind=coulomb"], "follows from density.b"),
        (["--config", "be", "--resume"], "needs --out"),
        (["negative.txt"], "negative"),
        (["broken.txt", "density.table=radial"], "2.5 electrons"),
        (["absent.txt"], "no file absent.txt"),
        ([], "Name a config"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(cli, tmp_path, words, message):
    r = np.linspace(0, 20, 500)
    np.savetxt("negative.txt", np.c_[r, 2 * np.exp(-2 * r) / np.pi - 1e-3])
    np.savetxt("broken.txt", np.c_[r, 2.5 * np.exp(-2 * r) / np.pi])
    status, out, err = cli("train", *words)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert not (tmp_path / "runs").exists()


def test_a_config_error_needs_no_heavy_import():
    code = (
        "import sys; from sce_torch.cli import main; main(['train', '--config', 'be', 'sed=1']); "
        "print({'torch', 'numba', 'scipy', 'lightning'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
