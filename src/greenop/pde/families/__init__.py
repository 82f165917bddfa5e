"""One file for each family of equations. Any subclass of `Family` in this folder is found by itself."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from greenop.errors import listing, require
from greenop.pde.family import Family


@cache
def families() -> dict[str, type[Family]]:
    found = {}
    for module in iter_modules(__path__):
        for member in vars(import_module(f"{__name__}.{module.name}")).values():
            if isinstance(member, type) and issubclass(member, Family) and member is not Family:
                found[member.name] = member
    return found


def family_named(name: str) -> type[Family]:
    require(name in families(), f"pde.kind must be one of {listing(families())}, not {name!r}.")
    return families()[name]
