"""Which hypotheses to try: the simplest of each family, the blocks that may join one, and its variants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from greenop.identify.bases import DEGREES, region_labels, smooth_faces
from greenop.identify.hypothesis import SMOOTHING, Block, Hypothesis
from greenop.identify.observations import Observations
from greenop.pde.families import families
from greenop.pde.family import Family, Signature

_AXISYMMETRIC, _PAIRED = 2.0, 2.0  # minus the logarithms of their prior odds, unless the user has said so
_UNUSUAL = 4.0  # a field that costs this much is tried by part only once it is there


@dataclass(frozen=True)
class Hints:
    """What the user or the files have said. `names` are those of u's fields."""

    complex: bool = False
    plane_strain: bool = False
    axisymmetric: bool | None = None
    names: Sequence[str] = ()


def _divergence(observations: Observations) -> float:
    """|div u| over the size of the strain, which is small for an incompressible flow."""
    mesh, u = observations.domain.mesh, observations.samples.u
    if u.shape[2] != mesh.dim or not observations.complete:
        return 1.0
    step = -(-len(mesh.cells) // 20_000)
    slopes = np.einsum("mkd,smkc->smdc", mesh.basis_gradients[::step], u[:3, mesh.cells[::step]])
    strains = np.linalg.norm(slopes + slopes.swapaxes(2, 3), axis=(2, 3)) / 2
    return float(np.nansum(np.abs(np.einsum("smdd->sm", slopes))) / (np.nansum(strains) + 1e-300))


def possible_families(observations: Observations, hints: Hints) -> list[tuple[float, Family]]:
    """Each with minus the logarithm of its prior odds, the likeliest first."""
    domain, samples, found = observations.domain, observations.samples, []
    c, sources, divergence = samples.u.shape[2], samples.f.shape[2], _divergence(observations)
    # Two real components may be a complex field, though nobody said so.
    pairable = c == sources == 2 and not samples.applied and domain.constraints.components == 1
    radial = domain.dim == 2 and domain.mesh.points[:, 0].min() > -1e-9 * domain.mesh.size
    radial = radial and not any(domain.constraints.periods[:1])
    for paired in [True] if hints.complex else [False, True] if pairable else [False]:
        names = tuple(name.lower() for name in hints.names)
        signature = Signature(domain.dim, c // (1 + paired), sources // (1 + paired), paired, names, divergence)
        for kind in families().values():
            if (cost := kind.cost(signature)) is None:
                continue
            family = kind(domain.dim, signature.components, paired, plane_strain=hints.plane_strain)
            cost += _PAIRED if paired and not hints.complex else 0.0
            if not hints.axisymmetric:
                found.append((cost, family))
            if kind.revolves and radial and hints.axisymmetric is not False:
                found.append((cost + _AXISYMMETRIC, replace(family, axisymmetric=True)))
    return sorted(found, key=lambda entry: entry[0])


def _confinable(observations: Observations) -> Iterator[tuple[str, bool]]:
    """The inputs that are zero on part of the mesh, and whether the rest is just some whole regions or faces."""
    domain, mesh = observations.domain, observations.domain.mesh
    for name in (name for name in ("f", "flux") if name in observations.inputs):
        marked, simplices = (
            vars(observations.shared.footprints)[name],
            mesh.cells if name == "f" else domain.facets[name],
        )
        if (inside := marked[simplices].all(axis=1)).any() and not inside.all():
            labels = region_labels(mesh) if name == "f" else smooth_faces(mesh)[domain.open]
            whole = ~np.isin(labels, labels[~inside])
            yield name, len(np.unique(simplices[whole])) == marked.sum()


def _present(observations: Observations, hypothesis: Hypothesis) -> list[str]:
    """The fields that have somewhere to act."""
    shared, space = observations.shared, observations.shared.space(hypothesis.element)
    return [name for name, field in hypothesis.family.fields.items() if shared.bases.whole(space, field.over).any()]


def simplest(observations: Observations, family: Family, element: str) -> list[Hypothesis]:
    """With the fields that the family always has, and a sink if nothing else would hold u."""
    domain, confined = observations.domain, frozenset(name for name, whole in _confinable(observations) if whole)
    bare = Hypothesis(family, element, (), confined=confined)
    present = _present(observations, bare)
    bare = bare.having(Block(name) for name in present if bare.is_required(Block(name)))
    if "ambient" in present and abs(np.nanmedian(observations.values)) > 3 * np.nanstd(observations.values):
        bare = bare.adding([Block("ambient")])
    if domain.held or (len(domain.nodes["g"]) and "contact" in present):
        return [bare]
    if any(domain.constraints.periods):  # its mean holds it
        return [bare, bare.adding([Block("r")])]
    return [bare.adding([Block("robin" if "robin" in present else "r")])]


def smoothings(observations: Observations, hypothesis: Hypothesis) -> list[Block]:
    parts = observations.columns(hypothesis).parts
    return [Block(SMOOTHING, name, k) for name in parts for k, part in enumerate(parts[name][1:]) if part.any()]


def _parts(observations: Observations, hypothesis: Hypothesis, name: str) -> list[Block]:
    field, shared = hypothesis.field(name), observations.shared
    count = len(shared.bases.parts(shared.space(hypothesis.element), field.over)) if field.parts else 0
    return [Block(name, "part", number) for number in range(count)]


def _offered(observations: Observations, hypothesis: Hypothesis) -> list[str]:
    names = _present(observations, hypothesis)
    return [name for name in names if hypothesis.field(name).needs in (None, *hypothesis.fields)]


def with_constants(observations: Observations, hypothesis: Hypothesis, parts: bool = True) -> Hypothesis:
    """With every field as a constant, and by part. Without `parts`, only the fields that it has go by part."""
    blocks = smoothings(observations, hypothesis)
    for name in _offered(observations, hypothesis):
        blocks.append(Block(name))
        if name in hypothesis.fields or (parts and hypothesis.field(name).cost < _UNUSUAL):
            blocks += _parts(observations, hypothesis, name)
    return hypothesis.adding(blocks)


def with_layers(observations: Observations, hypothesis: Hypothesis) -> Hypothesis:
    count = len(observations.shared.bases.layers(observations.shared.space(hypothesis.element)))
    return hypothesis.adding(Block("scale", "layer", number) for number in range(count))


def with_modes(hypothesis: Hypothesis, names: Sequence[str], leaps: int = 1) -> Hypothesis:
    """With these fields in more detail. A few modes may catch nothing of one that oscillates, so there are `leaps`."""
    blocks, levels = [], len(DEGREES[hypothesis.family.dim])
    for name in (
        name for name in names if hypothesis.field(name).smooth and not (name == "scale" and hypothesis.cells)
    ):
        reached = max((b.number + 1 for b in hypothesis.blocks if (b.field, b.kind) == (name, "modes")), default=0)
        blocks += [Block(name), *(Block(name, "modes", level) for level in range(min(levels, reached + leaps)))]
    return hypothesis.adding(blocks)


def usual_leaps(observations: Observations, hypothesis: Hypothesis) -> list[Hypothesis]:
    """Several terms at once, for a fit that is too far off for its linearisation to find them.

    The first has the usual terms, and a material for each region. The second also has a film for each face.
    """
    fields = {name: hypothesis.field(name) for name in _offered(observations, hypothesis) if name != "ambient"}
    usual = [name for name, field in fields.items() if field.cost < _UNUSUAL and not field.logarithmic]
    materials = [name for name in fields if hypothesis.is_required(Block(name))]
    films = [name for name in usual if fields[name].over == "facets"]
    return [
        hypothesis.adding([*map(Block, usual), *(b for name in parted for b in _parts(observations, hypothesis, name))])
        for parted in (materials, materials + films)
    ]


def unusual_leaps(observations: Observations, hypothesis: Hypothesis) -> list[Hypothesis]:
    """Every term; and only those that shape the leading coefficient."""
    fields = {name: hypothesis.field(name) for name in _offered(observations, hypothesis) if name != "ambient"}
    shapes = [name for name, field in fields.items() if field.logarithmic and field.cost < _UNUSUAL]
    return [usual_leaps(observations, hypothesis)[0].adding(map(Block, fields)), hypothesis.adding(map(Block, shapes))]


def graded(hypothesis: Hypothesis) -> Hypothesis:
    """With a reaction, and a leading coefficient that varies smoothly."""
    return replace(with_modes(hypothesis.adding([Block("r")]), ["scale"]), linear_scale=True)


def smooth_leaps(observations: Observations, hypothesis: Hypothesis) -> list[Hypothesis]:
    """The terms that it has, smoothly and not by part. Then a leading coefficient that varies, for which those may
    have stood in; and then all that may vary."""
    names = _offered(observations, hypothesis)
    replaced = [name for name in hypothesis.fields if hypothesis.field(name).smooth and name != "scale"]
    replaced += [name for name in hypothesis.fields if hypothesis.field(name).needs in replaced]
    plain = hypothesis.having(block for block in hypothesis.blocks if block.field not in replaced)
    shapes = [name for name in names if hypothesis.field(name).logarithmic]
    others = [name for name in names if not hypothesis.field(name).logarithmic]
    levels = {1: 3, 2: 2, 3: 1}[hypothesis.family.dim]
    leaps = [graded(plain), replace(graded(plain), linear_scale=False), with_modes(plain, shapes, min(levels, 2))]
    if replaced:
        dependents = [Block(name) for name in names if hypothesis.field(name).needs in replaced]
        leaps.insert(0, with_modes(plain.adding(dependents), replaced))
    return leaps + [with_modes(plain, own, levels) for own in (others, ["scale", *others])]


def variants(observations: Observations, hypothesis: Hypothesis) -> dict[str, Hypothesis]:
    """The choices that no derivative leads to, by name."""
    found = {}
    for name, _ in _confinable(observations):
        found[f"confined {name}"] = replace(hypothesis, confined=hypothesis.confined ^ {name})
    fields = hypothesis.having(block for block in hypothesis.blocks if block.field != SMOOTHING)
    for element in hypothesis.family.elements(observations.domain.mesh):
        if element != hypothesis.element and not hypothesis.cells:
            found[element] = replace(fields, element=element)
    if len(observations) > 2 and observations.complete:
        found["fixed load"] = replace(hypothesis, centred=not hypothesis.centred)
    if any((block.field, block.kind) == ("scale", "modes") for block in hypothesis.blocks):
        found["link"] = replace(hypothesis, linear_scale=not hypothesis.linear_scale)
    return found
