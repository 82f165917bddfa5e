"""Which powers the networks are to take: whether the runs are nonlinear is tested without training anything."""

from dataclasses import replace

import numpy as np

from greenop.data.runs import Runs
from greenop.neural.mesh.basis import MeshBasis
from greenop.terms.lifted import source_of
from greenop.terms.nodal import usual_level
from greenop.terms.powers import Powers
from greenop.training.job import Job

_TESTED = 24  # runs
_FEWEST = 6
_FEATURES = 24  # functions of position
_ROWS = 2000  # nodes
_DECISIVE = 4.0  # times the held-out square with the powers, which that without them must exceed
_ROUNDING = 1e-3**2  # a squared relative error that is not worth a nonlinearity


def constant_parameters(runs: Runs) -> list[str]:
    """A warning for each."""
    return [
        f"The parameter {name} is {values.flat[0]:g} in every run, so nothing can be learned of it."
        for name, values in runs.parameters.items()
        if not np.ptp(values)
    ]


def _regressed(columns: np.ndarray, u: np.ndarray) -> tuple[float, np.ndarray]:
    """The geometric mean of the held-out runs' squared errors, and the factors. `columns` are (runs, rows, k)."""
    norms = np.linalg.norm(columns, axis=(0, 1)) + 1e-100
    columns = columns / norms
    grams = columns.swapaxes(1, 2) @ columns
    rights = columns.swapaxes(1, 2) @ u[..., None]
    whole = grams.sum(axis=0) + 1e-9 * np.eye(len(norms))
    right = rights.sum(axis=0)
    misses = (columns @ np.linalg.solve(whole - grams, right - rights))[..., 0] - u
    square = float(np.exp(np.log((misses**2).mean(axis=1) + 1e-300).mean()))
    return square, np.linalg.solve(whole, right)[:, 0] / norms


class _Envelopes:
    """Regression of u on the envelopes' responses, which is how the networks start."""

    def __init__(self, job: Job, runs: Runs, powers: Powers) -> None:
        domain = self.domain = job.domain
        units = dict.fromkeys(("u", "f", "flux"), (1.0,))
        self.basis = MeshBasis.of(domain, units, job.quadrature, ["f"], order=1, lifted=True)
        self.rows = domain.free[:: -(-len(domain.free) // _ROWS)]
        inputs = job.nodal_inputs(runs)
        factors = np.stack([powers.factors(domain, runs.parameters_of(k)) for k in range(len(runs))])
        self.level = float(usual_level(domain, inputs["g"])[0])
        linear = [self.responses("f", own) for own in np.moveaxis(source_of(domain, inputs) * factors, 2, 0)]
        linear += [self.responses("g", inputs["g"][..., 0] - self.level)] if len(domain.nodes["g"]) else []
        self.linear = np.concatenate([*linear, np.ones((*runs.u.shape[:2], 1))], axis=2)

    def responses(self, name: str, values: np.ndarray) -> np.ndarray:
        """(runs, nodes, envelopes)"""
        envelopes = self.basis.envelopes(self.basis.resolvents(99))[:-1]
        return np.stack(
            [own.forward({name: values.T[:, None]}, self.domain.nodes["f"])[:, 0].T for own in envelopes], 2
        )

    def varying(self, v: np.ndarray) -> np.ndarray:
        """What coefficients that vary in space would add to an answer `v`, to first order."""
        longest, middle = (self.basis.envelopes(3)[k] for k in (0, 2))
        columns = []
        for feature in self.basis.features.T[:_FEATURES]:
            source = {"f": (feature * v).T[:, None]}
            columns += [
                (feature * v)[:, self.rows],
                *(own.forward(source, self.rows)[:, 0].T for own in (longest, middle)),
            ]
        return np.dstack(columns)

    def acting(self, *fields: np.ndarray) -> np.ndarray:
        """Each of the `fields` (runs, nodes) as a source, and at x itself."""
        return np.concatenate([np.dstack([self.responses("f", own), own])[:, self.rows] for own in fields], axis=2)


def powers_of(job: Job, runs: Runs, suspected: bool) -> Powers | None:
    """None if the networks are to take the plain inputs.

    Powers of the linear regression's answer are Born's next term. They must beat rivals that vary from place to place
    as they do, but that are linear.

    Args:
        suspected: no linear equation is known to fit.
    """
    powers = Powers.of(runs.parameters, len(runs))
    plain = powers if runs.parameters else None
    asked = job.terms.nonlinear
    able = runs.u.shape[2] == runs.f.shape[2] == 1 and not job.complex and not job.init and np.isfinite(runs.u).all()
    able = able and job.recipe.name == "structured" and job.recipe.options["family"] in ("auto", "mesh")
    if not (asked and able and (asked is True or (suspected and len(runs) >= _FEWEST))):
        return plain
    some = runs[:_TESTED].without_ambient()
    envelopes = _Envelopes(job, some, powers)
    u = some.u[:, envelopes.rows, 0]
    factors = _regressed(envelopes.linear[:, envelopes.rows], u)[1]
    level = envelopes.level if len(job.domain.nodes["g"]) else float(factors[-1])
    level *= abs(level) > 0.1 * np.abs(u - level).max()
    found = replace(powers, level=level, spread=float(np.abs(runs.without_ambient().u - level).max()))
    v = (envelopes.linear @ factors - level) / found.spread
    mean = v.mean(axis=0)
    gains = [envelopes.linear[:, envelopes.rows], envelopes.acting(mean * v, mean**2 * v, mean**2 + 0 * v)]
    gains += [envelopes.varying(v)]
    linear = _regressed(np.concatenate(gains, axis=2), u)[0]
    nonlinear = _regressed(np.concatenate([*gains, envelopes.acting(v**2, v**3)], axis=2), u)[0]
    decisive = linear > _DECISIVE * nonlinear + _ROUNDING * np.mean((u - level) ** 2)
    return found if decisive or asked is True else plain
