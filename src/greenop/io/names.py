"""Find u, f and the flux among a file's fields, whatever their letter case and units."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from greenop.errors import InputError, listing, require

# Tried in order. A list that is too long for a 2D mesh is cut to two.
USUAL = {
    "u": (["u", "v", "w"], ["ux", "uy", "uz"], ["u"], ["velocity"]),
    "f": (["fx", "fy", "fz"], ["f"]),
    "g": (["gx", "gy", "gz"], ["g"]),
    "flux": (["flux"],),
}
_COMPONENTS = (
    (":0", ":1", ":2"),
    ("_x", "_y", "_z"),
    ("_0", "_1", "_2"),
    ("x", "y", "z"),
    ("_1", "_2", "_3"),
    ("1", "2", "3"),
)


def bare(title: str) -> str:
    """`T (K)` and `"t [K]"` are both `t`."""
    title = unicodedata.normalize("NFKC", title).strip(" \t'\"")
    return (
        re.sub(r"\s+[(\[].*[)\]]$|\[[^\[\]]*[^\d\[\]][^\[\]]*\]$|\([^()]*\)$|\s+/\s+\S+$", "", title).strip().casefold()
    )


def split_label(name: str) -> tuple[str, str]:
    """`u (K) @ t=1` is the field `u (K)` of the sample `t=1`. COMSOL's VTU files write it as `u_@_t=1`."""
    field, _, label = name.replace("_@_", "@").partition("@")
    return field.strip(), " ".join(label.split())


def find(wanted: str, present: Collection[str], place: object) -> str | None:
    if wanted in present:
        return wanted
    matches = [name for name in present if bare(name) == bare(wanted)]
    # T and t can be different fields, so letter case settles a tie.
    exact = [name for name in matches if name.startswith(wanted)]
    require(
        len(matches) < 2 or len(exact) == 1,
        f"{place}: {wanted!r} could mean any of {listing(matches)}. Name one of them in full.",
    )
    return next(iter(exact or matches), None)


def resolve(
    role: str, given: Sequence[str] | None, present: Collection[str], dim: int, place: object
) -> list[str] | None:
    """The fields that make up `role`: those `given`, or else the usual ones. None if there are none."""
    for names in [list(given)] if given else [usual[:dim] for usual in USUAL[role]]:
        spellings = [names] + [[names[0] + end for end in ends[:dim]] for ends in _COMPONENTS if len(names) == 1]
        for spelling in spellings:
            found = [name for wanted in spelling if (name := find(wanted, present, place))]
            if len(found) == len(spelling):
                return found
    return None


def missing(role: str, given: Sequence[str] | None, present: Collection[str], place: object) -> InputError:
    way_out = f"Name it with data.{role}=NAME" + (
        ", or say that there is no source with data.f=0." if role == "f" else "."
    )
    absent = [name for name in given or [role] if not find(name, present, place)]
    return InputError(f"{place} has no field {listing(absent)}. Its fields are: {listing(present, 20)}. {way_out}")
