"""Every public name has a docstring that names its arguments, and a place in the API reference."""

import inspect
import re
from functools import cached_property

import pytest
from support import ROOT

import sce_torch

MODULES = sce_torch, sce_torch.densities, sce_torch.interactions, sce_torch.dft
EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__
}
REFERENCE = ROOT / "docs" / "api.md"
# Lightning's hooks, and the constructors behind `solve` and `SCEFunctional.radial`.
NOT_CALLED_BY_USERS = r"sce_torch\.(SCEModule\.(on_\w+|setup|training_step)|Result|dft\.SCEFunctional)"


def is_ours(thing):
    return thing.__module__.startswith("sce_torch")


def public_names():
    """The exported names, and the methods and properties that our classes define."""
    for name, thing in EXPORTED.items():
        yield name, [thing]
        classes = list(filter(is_ours, thing.__mro__)) if inspect.isclass(thing) else []
        for key in {key for cls in classes for key in vars(cls) if key == "__call__" or key[0] != "_"}:
            versions = [getattr(cls, key) for cls in classes if key in vars(cls)]
            if inspect.isroutine(versions[0]) or isinstance(versions[0], property | cached_property):
                yield f"{name}.{key}", versions


def arguments(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    names = (
        inspect.signature(function).parameters
        if inspect.isfunction(inspect.unwrap(function)) or inspect.ismethod(function)
        else ()
    )
    return [name for name in names if name != "self"]


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_name_has_a_docstring_with_its_arguments(name):
    """A method may inherit the docstring of our own base class, but not of a library's."""
    text = next((version.__doc__ for version in PUBLIC[name] if version.__doc__), None)
    assert text
    if not re.fullmatch(NOT_CALLED_BY_USERS, name):
        assert [
            word for word in arguments(PUBLIC[name][0]) if not re.search(rf"^ +\**{word}: ", text, re.M)
        ] == []


def test_the_reference_lists_every_exported_name():
    listed = re.findall(r"^::: (\S+)", REFERENCE.read_text(), re.M)
    assert {name for name, thing in EXPORTED.items() if not inspect.ismodule(thing)} <= set(listed)
