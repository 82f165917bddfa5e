"""Which models to try: the simplest of each family, the blocks that may join one, and its variants."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from greenop.errors import InputError, listing, require
from greenop.identify.priors import is_required
from greenop.identify.problem import Problem
from greenop.mesh.loads import is_ambient
from greenop.mesh.partitions import region_labels, smooth_faces
from greenop.pde.bases import DEGREES, SMOOTHING, Block, everywhere, is_unnamed
from greenop.pde.families import families
from greenop.pde.family import SINKS, Family, Field, Signature
from greenop.pde.knowledge import Knowledge
from greenop.pde.laws import U, looks_like_celsius
from greenop.pde.model import Model

_AXISYMMETRIC = 4.0  # its cost, unless the user has said so
_PLANE_STRAIN = 1.0
_COMPLEX = 2.0  # that of taking two real components for one complex field
_UNUSUAL = 4.0  # a field that costs this much is tried by part only once it is there
LEVELS = {1: 3, 2: 2, 3: 1}  # of detail that are added at once, by dimension: about as many polynomials in each


@dataclass(frozen=True)
class Hints:
    """What the user or the files have said. `names` are those of u's fields, and `start` is an earlier fit."""

    complex: bool = False
    plane_strain: bool | None = None
    axisymmetric: bool | None = None
    names: Sequence[str] = ()
    start: Model | None = None
    knowledge: Knowledge = field(default_factory=Knowledge)
    nonlinear: bool | str = False  # as in `Terms`


def _divergence(problem: Problem) -> float:
    """|div u| over the size of the strain, which is small for an incompressible flow."""
    mesh = problem.domain.mesh
    u = problem.runs.u
    if u.shape[2] != mesh.dim or not (problem.complete and problem.steady):
        return 1.0
    step = -(-len(mesh.cells) // 20_000)
    slopes = np.einsum("mkd,smkc->smdc", mesh.basis_gradients[::step], u[:3, mesh.cells[::step]])
    strains = np.linalg.norm(slopes + slopes.swapaxes(2, 3), axis=(2, 3)) / 2
    return float(np.nansum(np.abs(np.einsum("smdd->sm", slopes))) / (np.nansum(strains) + 1e-300))


def possible_families(problem: Problem, hints: Hints) -> dict[Family, float]:
    """Each with its cost, the likeliest first."""
    domain = problem.domain
    runs = problem.runs
    components = runs.u.shape[2]
    sources = runs.f.shape[2]
    names = tuple(name.lower() for name in hints.names)
    divergence = _divergence(problem)
    pairable = components == sources == 2 and not runs.applied and domain.constraints.components == 1
    radial = domain.radial and not any(domain.constraints.periods[:1]) and hints.axisymmetric is not False
    costs = {}
    for paired in [True] if hints.complex else [False, True] if pairable else [False]:
        width = 2 if paired else 1
        signature = Signature(domain.dim, components // width, sources // width, paired, names, divergence)
        for kind in families().values():
            if (cost := kind.cost(signature)) is None or not (problem.steady or (kind.evolves and not paired)):
                continue
            family = kind(
                domain.dim,
                signature.components,
                paired,
                plane_strain=bool(hints.plane_strain),
                transient=not problem.steady,
            )
            cost += _COMPLEX if paired and not hints.complex else 0.0
            if not hints.axisymmetric:
                costs[family] = cost
            # Of two readings with the same matrices, only stated values can favour one.
            if not hints.axisymmetric and hints.plane_strain is None and hints.knowledge.stated and family.twin():
                costs[replace(family, plane_strain=True)] = cost + _PLANE_STRAIN
            if kind.revolves and radial:
                costs[replace(family, axisymmetric=True)] = cost + _AXISYMMETRIC
    allowed = {family: cost for family, cost in costs.items() if problem.shared.knowledge.allows(family)}
    if costs and not allowed:
        likeliest = min(costs, key=costs.__getitem__)
        raise InputError(
            f"No equation for such samples has all that pde states. The likeliest, {likeliest.name}, has: "
            f"{listing(likeliest.settable())}."
        )
    return dict(sorted(allowed.items(), key=lambda entry: entry[1]))


def _confinable(problem: Problem) -> Iterator[tuple[str, bool]]:
    """The inputs that are zero on part of the mesh, and whether the rest is just some whole regions or faces."""
    domain = problem.domain
    mesh = domain.mesh
    for name in (name for name in ("f", "flux") if name in problem.inputs):
        marked = vars(problem.shared.footprints)[name]
        simplices = mesh.cells if name == "f" else domain.facets[name]
        inside = marked[simplices].all(axis=1)
        if inside.any() and not inside.all():
            labels = region_labels(mesh) if name == "f" else smooth_faces(mesh)[domain.open]
            whole = ~np.isin(labels, labels[~inside])
            yield name, len(np.unique(simplices[whole])) == marked.sum()


def _offered(problem: Problem, model: Model) -> dict[str, Field]:
    """The family's fields that have somewhere to act, that need no field which the model lacks, and are allowed."""
    only = problem.shared.knowledge.only

    def allowed(name: str, prior: Field) -> bool:
        return only is None or (prior.needs or name) in only

    return {
        name: prior
        for name, prior in model.family.fields.items()
        if everywhere(problem.space(model), prior.over).any() and prior.needs in (None, *model.field_names)
        if not prior.cost or (allowed(name, prior) and problem.acting(model, name).any())
    }


def simplest(problem: Problem, family: Family, element: str) -> list[Model]:
    """With the fields that the family always has, and a sink if nothing else would hold u."""
    domain = problem.domain
    confined = frozenset(name for name, whole in _confinable(problem) if whole)
    bare = replace(problem.shared.model(family, element), confined=confined)
    offered = _offered(problem, bare)
    bare = bare.having(Block(name) for name in offered if is_required(bare, Block(name)))
    bare = replace(bare, celsius=bare.radiating and looks_like_celsius(bare.range_of(U)))
    bare = bare.adding(Block(statement.label) for statement in bare.stated if statement.spread)
    if "ambient" in offered and problem.rests_at_a_level:
        bare = bare.adding([Block("ambient")])
    sinks = (bare.stated_values(problem.space(bare), own) for own in bare.stated if own.name in SINKS)
    if domain.held or any(values.any() for values in sinks) or (len(domain.nodes["g"]) and "contact" in offered):
        return [bare]
    if any(domain.constraints.periods):  # its mean holds it
        return [bare, bare.adding([Block("r")])]
    require(offered.keys() & {"r", "robin"}, "Nothing would hold u, which is given nowhere. Allow robin or r in pde.")
    return [bare.adding([Block("robin" if "robin" in offered else "r")])]


def carried_over(problem: Problem, earlier: Model) -> Model | None:
    """An earlier fit as a model of this problem, without the parts that this mesh does not name."""
    if not earlier.blocks or earlier.cellwise or earlier.variables or problem.runs.parameters:
        return None
    shared = problem.shared
    if not shared.knowledge.allows(earlier.family) or earlier.stated != shared.knowledge.stated:
        return None
    model = replace(earlier, bases=shared.bases, footprints=shared.footprints)
    space = problem.space(model)

    def exists(block: Block) -> bool:
        over = "layers" if block.kind == "layer" else model.prior(block.field).over
        return block.kind not in ("part", "layer") or block.which in model.masks(space, over)

    return model.having(filter(exists, model.blocks))


def with_smoothing(problem: Problem, model: Model) -> Model:
    """With a weight for each correction of an input that is not zero."""
    parts = problem.targets(model).excitation.parts
    return model.adding(
        Block(SMOOTHING, name, k) for name in parts for k, own in enumerate(parts[name][1:]) if own.any()
    )


def parts_of(problem: Problem, model: Model, name: str) -> list[Block]:
    """Where statements leave a field only one part to act on, its constant serves."""
    prior = model.prior(name)
    if not prior.parts:
        return []
    mesh = problem.domain.mesh
    named = {*mesh.regions, *mesh.boundary_groups, *mesh.box_faces}
    unnamed = problem.shared.knowledge.only is None and not prior.named
    acting = problem.acting(model, name)
    return [
        Block(name, "part", part)
        for part, mask in model.masks(problem.space(model), prior.over).items()
        if (unnamed or part in named or prior.over == "contacts") and 0 < (mask & acting).sum() < acting.sum()
    ]


def with_constants(problem: Problem, model: Model, parts: bool = True) -> Model:
    """With every field as a constant, and by part. Without `parts`, only the fields that it has go by part."""
    blocks = []
    for name, prior in _offered(problem, model).items():
        blocks += [] if prior.named else [Block(name)]
        if name in model.field_names or (parts and prior.cost < _UNUSUAL and not prior.named):
            blocks += parts_of(problem, model, name)
    return with_smoothing(problem, model).adding(blocks)


def with_doubts(problem: Problem, model: Model) -> Model:
    """With the blocks that question what was taken for granted: the stated values, and that there is one ambient."""
    blocks = [Block(statement.label) for statement in model.stated]
    if "robin" in model.field_names or any(own.name == "robin" for own in model.stated):
        fields = [name for name, prior in _offered(problem, model).items() if prior.named]
        blocks += [block for name in fields for block in parts_of(problem, model, name)]
    return model.adding(blocks)


def with_layers(problem: Problem, model: Model) -> Model:
    planes = (name for name in model.masks(problem.space(model), "layers") if not is_unnamed(name))
    return model.adding(Block("scale", "layer", plane) for plane in planes)


def with_modes(model: Model, names: Sequence[str], levels: int = 1) -> Model:
    """With so many more `levels` of detail in these fields. One level may catch nothing of a field that oscillates."""
    blocks = []
    for name in names:
        if model.prior(name).smooth and not (name == "scale" and model.cellwise):
            reached = sum((block.field, block.kind) == (name, "modes") for block in model.blocks)
            added = range(min(len(DEGREES[model.family.dim]), reached + levels))
            blocks += [Block(name), *(Block(name, "modes", level) for level in added)]
    return model.adding(blocks)


def _graded(model: Model) -> Model:
    """With a reaction, and a leading coefficient that varies smoothly."""
    return replace(with_modes(model.adding([Block("r")]), ["scale"]), linear_scale=True)


def _usual(problem: Problem, model: Model, by_face: bool) -> Model:
    fields = {name: prior for name, prior in _offered(problem, model).items() if not name.endswith("ambient")}
    terms = [name for name, prior in fields.items() if prior.cost < _UNUSUAL and not prior.logarithmic]
    parted = [name for name in fields if is_required(model, Block(name))]
    parted += [name for name in terms if by_face and fields[name].over == "facets"]
    return model.adding([*map(Block, terms), *(block for name in parted for block in parts_of(problem, model, name))])


def leaps(problem: Problem, model: Model, graded: bool) -> list[Model]:
    """Models with many more blocks, the plainest first.

    They have the usual terms with a material for each region; a film for each face too; perhaps a `graded` material;
    every term; and only those that shape the leading coefficient, as orthotropy does. The graded one comes before
    the unusual terms, which mimic it at great length: that gains 12 on the paper's plate.
    """
    fields = {name: prior for name, prior in _offered(problem, model).items() if not name.endswith("ambient")}
    usual = _usual(problem, model, by_face=False)
    found = [usual, with_films(problem, model), model.adding(Block(statement.label) for statement in model.stated)]
    found += [_graded(model)] if graded and problem.shared.knowledge.only is None else []
    return list(dict.fromkeys([*found, usual.adding(map(Block, fields)), with_shapes(problem, model)]))


def with_shapes(problem: Problem, model: Model) -> Model:
    """With the usual fields that shape the leading coefficient, as orthotropy does."""
    offered = _offered(problem, model).items()
    return model.adding(Block(name) for name, prior in offered if prior.cost < _UNUSUAL and prior.logarithmic)


def with_films(problem: Problem, model: Model) -> Model:
    """With the usual terms, a material for each region, and a film for each face."""
    return _usual(problem, model, by_face=True)


def smooth_leaps(problem: Problem, model: Model) -> list[Model]:
    """Models with smooth fields, in place of the terms that may have stood in for those.

    They have a graded material; one whose axes vary too; and every other field varying.
    """
    offered = _offered(problem, model)
    replaced = [name for name in model.field_names if model.prior(name).smooth and name != "scale"]
    replaced += [name for name in model.field_names if model.prior(name).needs in replaced]
    plain = model.having(block for block in model.blocks if block.field not in replaced or is_required(model, block))
    shapes = [name for name, prior in offered.items() if prior.logarithmic]
    others = [name for name, prior in offered.items() if not prior.logarithmic]
    levels = LEVELS[model.family.dim]
    return [_graded(plain), with_modes(plain, shapes, min(levels, 2)), with_modes(plain, ["scale", *others], levels)]


def may_drift(problem: Problem, model: Model) -> bool:
    """Whether the model has an ambient to act, and the runs do not say what it was."""
    sinks = {*model.field_names, *(statement.name for statement in model.stated)} & {"r", "robin"}
    told = any(map(is_ambient, problem.runs.applied))
    return bool(sinks) and "ambient" in model.family.fields and not (told or model.centred)


def variants(problem: Problem, model: Model) -> dict[str, Model]:
    """The choices that no derivative leads to, by name."""
    found = {f"confined {name}": replace(model, confined=model.confined ^ {name}) for name, _ in _confinable(problem)}
    for element in model.family.elements(problem.domain.mesh):
        if element != model.element and not model.cellwise:
            found[element] = replace(model.without(SMOOTHING), element=element)
    if not problem.steady:
        found["scheme"] = replace(model, euler=not model.euler)
        found |= {"lags": replace(model, lagging=not model.lagging)} if not len(problem.nodes) else {}
    elif len(problem) > 2 and problem.complete and problem.shared.knowledge.only is None and not model.drifting:
        found |= (
            {}
            if model.variables or problem.runs.parameters
            else {"fixed load": replace(model, centred=not model.centred)}
        )
    return found
