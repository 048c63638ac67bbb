"""Every public name pickles as itself, without a private module."""

import copy
import pickle
import pickletools

import pytest

import spbss_ext as sb
from support import public_objects, run_python

PUBLIC = {name: value for name, value in public_objects() if callable(value)}
MODULES = {"spbss_ext", *(f"spbss_ext.{name}" for name in sb._SUBMODULES)}


class OwnWarning(sb.DataWarning):
    pass


def modules_in(stored):
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    return {word.split()[0] for word in words if word.startswith("spbss")}


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("__call__")])
def test_a_public_name_pickles_by_its_public_module(name):
    for protocol in (0, pickle.HIGHEST_PROTOCOL):
        stored = pickle.dumps(PUBLIC[name], protocol)
        assert modules_in(stored) <= MODULES
        assert pickle.loads(stored) is PUBLIC[name]


def test_warnings_and_the_subclasses_of_users():
    stored = pickle.dumps(sb.RankWarning("text"))
    assert modules_in(stored) == {"spbss_ext"}
    assert repr(pickle.loads(stored)) == "RankWarning('text')"
    assert OwnWarning.__module__ == __name__ and copy.deepcopy(OwnWarning) is OwnWarning
    code = """
    import pickle, spbss_ext as sb
    class Matern(sb.Matern):
        pass
    print(type(pickle.loads(pickle.dumps(Matern(1, 2)))) is Matern)
    """
    assert run_python(code) == "True"


def test_a_new_interpreter_opens_them_before_any_import():
    stored = pickle.dumps([sb.fit_field, sb.Matern(1, 2), sb.DataWarning, sb.reference.refine])
    assert run_python(f"import pickle; print(len(pickle.loads({stored!r})))") == "4"
