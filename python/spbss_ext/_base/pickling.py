"""Pickles name only what is public, so the private modules are free to move.

Pickle stores a function or a class as its module and name. A function is simply given its public
module. A class keeps its true module, where `inspect.getsource` looks for it, and is stored as a
call of `_public_class` instead. The paths that earlier releases stored are in `legacy`.
"""

import copyreg
import importlib
from collections.abc import Callable
from types import FunctionType
from typing import Any, ClassVar, TypeVar

PACKAGES = ("spbss_ext", "spbss_toolkit")

F = TypeVar("F", bound=Callable[..., Any])


def public(module: str = "spbss_ext") -> Callable[[F], F]:
    """Return a decorator that makes a function pickle as an attribute of a public module."""

    def decorate(function: F) -> F:
        function.__module__ = module
        return function

    return decorate


@public()
def _public_class(name: str) -> type:
    """Return a class of `spbss_ext`. Pickles call this function, so it must keep its name."""
    return getattr(importlib.import_module("spbss_ext"), name)


class PublicClass(type):
    """The metaclass of the public classes, through which pickle lets us say how to store them."""

    def __init__(cls, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        if _is_public(cls):
            for key, member in members.items():
                if isinstance(member, FunctionType) and not key.startswith("_"):
                    public()(member)


def _is_public(cls: type) -> bool:
    """Tell the public classes from their private subclasses, and from those of users."""
    ours = cls.__module__.partition(".")[0] in PACKAGES
    return ours and cls.__qualname__ in importlib.import_module("spbss_ext").__all__


def _reduce_class(cls: type) -> Any:
    return (_public_class, (cls.__name__,)) if _is_public(cls) else cls.__qualname__


copyreg.pickle(PublicClass, _reduce_class)


class PlainParts(metaclass=PublicClass):
    """A result that pickles its private dataclasses as dictionaries.

    `_PARTS` maps each such attribute to what rebuilds it from the dictionary's items. The names of
    a result's attributes, and the keys of those dictionaries, are thus part of the stored format.
    """

    _PARTS: ClassVar[dict[str, Callable[..., Any]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self)
        return state | {name: dict(vars(state[name])) for name in self._PARTS if state.get(name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, rebuild in self._PARTS.items():
            if isinstance(state.get(name), dict):
                vars(self)[name] = rebuild(**state[name])
