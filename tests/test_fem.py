"""The finite-element layer, against scikit-fem as an independent library, and by its rates."""

from functools import cache

import numpy as np
import pytest
import skfem
from scipy.sparse import linalg
from scipy.spatial import KDTree
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad
from support import distance

from greenop.fem import forms
from greenop.fem.space import Space, assemble
from greenop.fem.system import System
from greenop.mesh.domain import Domain
from greenop.mesh.locate import locate
from greenop.mesh.mesh import Mesh, rows_in
from greenop.mesh.selection import dirichlet_facets
from greenop.mesh.shapes import box

THEIRS = {
    1: (skfem.MeshLine, skfem.ElementLineP1, skfem.ElementLineP2),
    2: (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
}
every_space = pytest.mark.parametrize(("dim", "order"), [(dim, order) for dim in THEIRS for order in (1, 2)])


@cache
def shaken(dim, resolution=None):
    """A box that is held at x = 0, with its inner nodes moved and all its nodes renumbered."""
    resolution = resolution or {1: 200, 2: 10, 3: 3}[dim]
    grid, rng = box(resolution, (0,) * dim, (1,) * dim), np.random.default_rng(dim)
    shift = rng.uniform(-0.2, 0.2, grid.points.shape) / resolution
    shift[grid.boundary_nodes] = 0
    order = rng.permutation(len(shift))
    mesh = Mesh((grid.points + shift)[order], np.argsort(order)[grid.cells])
    return Domain.of(mesh, dirichlet_facets(mesh, "xmin"))


def system_of(dim, order, components=1, incompressible=False):
    return System(shaken(dim), Space(shaken(dim).mesh, order), components, incompressible)


def their_basis(system, facets=False, vector=False):
    """scikit-fem's basis, and its number for each of our unknowns of u."""
    mesh = system.space.mesh
    grid = THEIRS[mesh.dim][0](mesh.points.T.copy(), mesh.cells.T.copy())
    element = THEIRS[mesh.dim][system.space.order]()
    numbers = KDTree(skfem.Basis(grid, element).doflocs.T).query(system.space.points)[1]
    if vector:
        element, numbers = skfem.ElementVector(element), (numbers[:, None] * mesh.dim + np.arange(mesh.dim)).ravel()
    if not facets:
        return skfem.Basis(grid, element, intorder=6), numbers
    chosen = np.flatnonzero(rows_in(grid.facets.T, system.domain.facets["flux"]))
    return skfem.FacetBasis(grid, element, facets=chosen, intorder=6), numbers


def scalar(x):
    return 2 + x[0] - 0.5 * x[-1]


def wave(x):
    return -30 * scalar(x) + 4j * x[0] - 5j


def wind(x):
    return 3 * x[::-1] - 1


def fibres(x):
    """Not symmetric, so that a transposed coefficient shows."""
    return np.multiply.outer(np.eye(len(x)) + 0.3 * np.tri(len(x)), scalar(x))


# name -> our term, its coefficient of x (d, m, Q), whether u is a vector, and their form
FORMS = {
    "diffusion": ("a", scalar, False, lambda u, v, c: c * dot(grad(u), grad(v))),
    "tensor": ("a", fibres, False, lambda u, v, c: dot(mul(c, grad(u)), grad(v))),
    "convection": ("velocity", wind, False, lambda u, v, c: dot(c, grad(u)) * v),
    "reaction": ("r", wave, False, lambda u, v, c: c * u * v),
    "robin": ("robin", wave, False, lambda u, v, c: c * u * v),
    "viscosity": ("a", scalar, True, lambda u, v, c: c * ddot(grad(u), grad(v))),
    "springs": ("robin", scalar, True, lambda u, v, c: c * dot(u, v)),
    "shear": ("mu", scalar, True, lambda u, v, c: 2 * c * ddot(sym_grad(u), sym_grad(v))),
    "dilation": ("lam", wave, True, lambda u, v, c: c * np.trace(grad(u)) * np.trace(grad(v))),
}


def coefficients(system, *names):
    found = {}
    for term, function, *_ in (FORMS[name] for name in names):
        simplices = system.domain.facets["flux"] if term == "robin" else system.space.mesh.cells
        points = forms.sample_points(simplices.shape[1], simplices.shape[1]) @ system.space.mesh.points[simplices]
        found[term] = np.moveaxis(function(points.transpose(2, 0, 1)), (-2, -1), (0, 1))
    return found


def their_matrix(system, name):
    term, function, vector, form = FORMS[name]
    basis, numbers = their_basis(system, term == "robin", vector)
    values = function(np.asarray(basis.global_coordinates()))
    matrix = skfem.BilinearForm(lambda u, v, _: form(u, v, values), dtype=values.dtype).assemble(basis)
    return matrix[numbers][:, numbers]


@every_space
@pytest.mark.parametrize("name", FORMS)
def test_forms_agree_with_scikit_fem(name, dim, order):
    system = system_of(dim, order, dim if FORMS[name][2] else 1)
    ours, theirs = (
        assemble(system.index, system.local(coefficients(system, name)), system.size),
        their_matrix(system, name),
    )
    assert abs(ours - theirs).max() < 1e-11 * abs(theirs).max()


@every_space
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "names", [("diffusion",), ("tensor", "convection", "reaction", "robin"), ("shear", "dilation", "springs")]
)
def test_the_direct_solver_agrees_with_superlu(names, transposed, dim, order):
    system = system_of(dim, order, dim if "shear" in names else 1)
    local, free = system.local(coefficients(system, *names)), system.free
    matrix = sum(their_matrix(system, name) for name in names)
    right = np.random.default_rng(0).standard_normal((system.size, 3))
    found = system.solver(local, symmetric="tensor" not in names, direct=True).solve(right, transposed)
    expected = linalg.spsolve((matrix.T if transposed else matrix)[free][:, free].tocsc(), right[free])
    assert distance(found[free], expected) < 1e-8
    assert not found[~free].any()
    assert distance(system.multiply(local, right), matrix @ right) < 1e-11
    assert distance(system.coupling(local) @ right, matrix @ (right * ~free[:, None])) < 1e-11


@every_space
@pytest.mark.parametrize("transposed", [False, True])
def test_multigrid_agrees_with_the_direct_solver(transposed, dim, order):
    system = system_of(dim, order)
    local = system.local(coefficients(system, "diffusion", "convection"))
    right = np.random.default_rng(0).standard_normal((system.size, 2))
    iterative, direct = (system.solver(local, False, direct).solve(right, transposed) for direct in (False, True))
    assert distance(iterative, direct) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_incompressible_flow_agrees_with_scikit_fem(dim):
    system = system_of(dim, 2, dim, incompressible=True)
    basis, numbers = their_basis(system, vector=True)
    constraint = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(basis, basis.with_element(THEIRS[dim][1]()))
    matrix = skfem.bmat([[their_matrix(system, "viscosity"), constraint[:, numbers].T], [constraint[:, numbers], None]])
    right = np.random.default_rng(0).standard_normal(system.size) * (np.arange(system.size) < system.unknowns)
    expected = skfem.solve(*skfem.condense(matrix.tocsr(), right, I=np.flatnonzero(system.free)))
    found = system.solver(system.local(coefficients(system, "viscosity")), True).solve(right[:, None])[:, 0]
    assert distance(found[: system.unknowns], expected[: system.unknowns]) < 1e-5


@every_space
def test_values_and_gradients_converge_at_the_elements_rates(dim, order):
    """-lap u = f for u = sin(πx/2) cos(πy) ..., which is zero at x = 0 and has no flux elsewhere."""
    waves, phases = np.pi * np.array([0.5, 1, 1][:dim]), np.pi * np.array([0.5, 0, 0][:dim])
    probes = np.random.default_rng(0).random((2000, dim))

    def exact(x):
        return np.cos(waves * x - phases).prod(axis=-1)

    def errors(resolution):
        mesh = box(resolution, (0,) * dim, (1,) * dim)
        space = Space(mesh, order)
        system = System(Domain.of(mesh, dirichlet_facets(mesh, "xmin")), space)
        load = system.mass(mesh.cells) @ (waves @ waves * exact(space.points))
        u = system.solver(system.local({"a": np.ones((len(mesh.cells), 1))}), True).solve(load[:, None])[:, 0]
        inside = np.arange(1, dim + 2)[None] ** 2 / (np.arange(1, dim + 2) ** 2).sum()
        x, step = inside @ mesh.points[mesh.cells], 1e-6 * np.eye(dim)
        slope = (exact(x + step) - exact(x - step)) / 2e-6
        values = space.evaluation(locate(mesh, probes)) @ u
        return np.array([distance(values, exact(probes)), distance(space.gradients(u, inside)[:, 0], slope)])

    coarse = 5 if dim == 3 else 12
    assert np.log2(errors(coarse) / errors(2 * coarse)) == pytest.approx([order + 1, order], abs=0.25)
