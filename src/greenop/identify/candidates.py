"""Which hypotheses to try: the families, the terms that may be added to one, and those that may be taken out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from greenop.identify.bases import MODES, Form
from greenop.identify.evidence import Evidence
from greenop.identify.hypothesis import Hypothesis

CONSTANT, BY_PART = Form(), Form(parts=True)


def _divergence(evidence: Evidence) -> float:
    """|div u| / |∇u|, which is small for an incompressible flow."""
    mesh, step = evidence.domain.mesh, -(-len(evidence.domain.mesh.cells) // 20_000)
    slopes = np.einsum("mkd,smkc->smdc", mesh.basis_gradients[::step], evidence.samples.u[:3, mesh.cells[::step]])
    return float(np.abs(np.einsum("smdd->sm", slopes)).sum() / (np.linalg.norm(slopes, axis=(2, 3)).sum() + 1e-300))


def _heats_regions(evidence: Evidence) -> bool:
    """Whether the nodes that carry a source are just those of some regions."""
    cells, heated, regions = evidence.domain.mesh.cells, evidence.shared.heated, evidence.shared.bases.regions
    whole = ~np.isin(regions, regions[~heated[cells].all(axis=1)])
    return bool(whole.any() and not heated.all() and len(np.unique(cells[whole])) == heated.sum())


def families(evidence: Evidence, complex_: bool) -> list[Hypothesis]:
    """The simplest hypothesis of each family that the number of components allows, the likeliest first."""
    dim, c, held = evidence.domain.dim, evidence.samples.u.shape[2], evidence.domain.held
    found = []
    # Two real components may be a complex field, though nobody said so.
    for paired in [True] if complex_ else [False, True][: 1 + (c == 2)]:
        base = Hypothesis("diffusion", 2, paired, confined=_heats_regions(evidence))
        base = base.having(scale=CONSTANT, robin=None if held else CONSTANT)
        if c // (1 + paired) == dim > 1:
            solids = [replace(base, family="elasticity").having(ratio=CONSTANT), replace(base, family="stokes")]
            found += solids[:1] if paired else solids[:: -1 if _divergence(evidence) < 0.25 else 1]
        found.append(base)
    return found


def _optional(evidence: Evidence, hypothesis: Hypothesis) -> list[str]:
    scalar, domain = hypothesis.family == "diffusion", evidence.domain
    wanted = {
        "r": True,
        "robin": domain.mixed,
        "velocity": hypothesis.family != "elasticity",
        "tensor": scalar and domain.dim > 1,
        "loss": hypothesis.complex,
    }
    return [name for name, allowed in wanted.items() if allowed]


def _with_one_constant(evidence: Evidence, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
    bases, forms, heated = evidence.shared.bases, hypothesis.forms, evidence.shared.heated
    if not heated.all() and heated[evidence.domain.mesh.cells].all(axis=1).any():
        yield replace(hypothesis, confined=not hypothesis.confined)
    for name in [*(name for name in ("scale", "ratio") if name in forms), *_optional(evidence, hypothesis)]:
        if name not in forms:
            yield hypothesis.having(**{name: CONSTANT})
        if (bases.faces if name == "robin" else bases.regions).any() and not forms.get(name, CONSTANT).parts:
            yield hypothesis.having(**{name: Form(True, forms.get(name, CONSTANT).modes)})


def with_constants(evidence: Evidence, hypothesis: Hypothesis, far: bool) -> list[Hypothesis]:
    """Steps that add a few numbers, the likeliest first. From `far` off, some add several terms at once."""
    # An offset would also hide any small error in the response to an input that never varies.
    offset = not hypothesis.centred and len(evidence) > 2 and (far or not evidence.has_fixed_input)
    whole = all_constants(evidence, hypothesis) * far
    steps = [replace(hypothesis, centred=True)] * offset + whole[: int(evidence.shared.bases.regions.any())]
    steps += [*_with_one_constant(evidence, hypothesis), *whole]
    return [step for k, step in enumerate(steps) if step not in (hypothesis, *steps[:k])]


def all_constants(evidence: Evidence, hypothesis: Hypothesis) -> list[Hypothesis]:
    """Several terms at once, for problems that none of them explains alone."""
    bases, wanted = evidence.shared.bases, _optional(evidence, hypothesis)
    forms = {"scale": Form(bool(bases.regions.any())), "r": CONSTANT}
    solid = hypothesis.having(**forms, **({"robin": Form(bool(bases.faces.any()))} if "robin" in wanted else {}))
    more = {name: CONSTANT for name in ("velocity", "tensor") if name in wanted}
    return [solid] + [solid.having(**more)] * (hypothesis.family == "diffusion")


def widest(evidence: Evidence, hypothesis: Hypothesis) -> Hypothesis:
    """With every term that it lacks as a constant, and a conductivity that varies by region and smoothly."""
    size = "level" if "level" in hypothesis.forms else "scale"
    absent = {name: CONSTANT for name in _optional(evidence, hypothesis) if name not in hypothesis.forms}
    modes = max(hypothesis.forms[size].modes, MODES[evidence.domain.dim][0])
    return hypothesis.having(**absent, **{size: Form(bool(evidence.shared.bases.regions.any()), modes)})


def all_smooth(evidence: Evidence, hypothesis: Hypothesis) -> list[Hypothesis]:
    """The same with a conductivity, a velocity and a reaction that all vary."""
    forms = [Form(False, modes) for modes in MODES[evidence.domain.dim][: 1 if evidence.domain.dim > 1 else None]]
    return [
        hypothesis.having(scale=form, level=None, velocity=form, r=form)
        for form in forms
        if hypothesis.family == "diffusion"
    ]


def smooth_from_scratch(evidence: Evidence, hypothesis: Hypothesis) -> list[Hypothesis]:
    """A conductivity that varies, which a velocity or a tensor may have stood in for."""
    form = Form(hypothesis.forms["scale"].parts, MODES[evidence.domain.dim][0])
    plain = hypothesis.having(velocity=None, tensor=None, r=CONSTANT)
    return [plain.having(scale=form), plain.having(scale=None, level=form)]


def _finer(form: Form, dim: int, leaps: int) -> list[Form]:
    return [Form(form.parts, modes) for modes in MODES[dim] if modes > form.modes][:leaps]


def with_modes(evidence: Evidence, hypothesis: Hypothesis, far: bool) -> Iterator[Hypothesis]:
    """Steps that let one coefficient vary smoothly, or in more detail than it does.

    A few modes may catch nothing of a coefficient that oscillates, so from `far` off the steps are also longer.
    """
    forms, dim = hypothesis.forms, evidence.domain.dim
    size, leaps = "level" if "level" in forms else "scale", {1: 3, 2: 1 + far, 3: 1}[dim]
    for finer in [] if hypothesis.cells else _finer(forms[size], dim, leaps):
        yield hypothesis.having(scale=finer, level=None)
        yield hypothesis.having(scale=None, level=finer)
    for name in (name for name in ("velocity", "tensor", "r") if name in _optional(evidence, hypothesis)):
        for form in _finer(forms.get(name, CONSTANT), dim, leaps):
            wider = Form(forms[size].parts, max(forms[size].modes, form.modes))
            along = {"scale": wider, "level": None} if name == "tensor" and not hypothesis.cells else {}
            yield hypothesis.having(**{name: form}, **along)


def simpler(evidence: Evidence, hypothesis: Hypothesis) -> Iterator[Hypothesis]:
    """Steps back. An early term may only have stood in for one that was found later."""
    held, forms = evidence.domain.held, hypothesis.forms
    for name, form in forms.items():
        sink = name in ("r", "robin") and not held and not {"r", "robin"} <= set(forms)
        if name not in ("scale", "level", "ratio") and not sink:
            yield hypothesis.having(**{name: None})
        if form.modes:
            yield hypothesis.having(**{name: None} | {"scale" if name == "level" else name: Form(form.parts)})
        if form.parts:
            yield hypothesis.having(**{name: Form(False, form.modes)})
    if hypothesis.centred:
        yield replace(hypothesis, centred=False)
