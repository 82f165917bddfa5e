"""An untrained network with its data: the samples themselves, or what an equation leaves of them."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from greenop.complexes import as_complex, as_pairs
from greenop.data.observations import variations
from greenop.data.runs import Runs
from greenop.errors import require
from greenop.identify.likelihood import MOST_NOISE, white_share
from greenop.mesh.domain import Domain
from greenop.mesh.locate import Located
from greenop.mesh.walls import located_in
from greenop.neural.data import BlockData, hold_out
from greenop.neural.model import Kernel, NeuralModel
from greenop.pde.green import Green
from greenop.terms.equation import EquationTerm
from greenop.training.job import Job
from greenop.training.selection import Candidates, Decided, Design

_DOMINANT = 10.0  # times the median's size, past which one sample would be all that the loss sees
_LEAST_POINTS = 100  # at which u is observed, for networks of position to learn from
_WHITE = 0.9  # of a variation, the share that neighbours must not have in common for it to be noise
_REACH = 0.1  # of the domain's longest side: how far an observed point tells the networks anything
_COVERED = 0.75  # the share of the nodes that must be within that reach of one


@dataclass(frozen=True, eq=False)
class Prepared:
    """`fitted` and `held` number the samples. The networks' answers are worth `share` times what they are taught."""

    data: BlockData
    model: NeuralModel
    fitted: np.ndarray
    held: np.ndarray
    share: float
    validated: np.ndarray | None = None  # in time: the instants that were held out, which may be part of a history


def enough_observed(domain: Domain, samples: Runs) -> bool:
    """Whether u is known at enough points, over enough of the domain, for the networks to train."""
    free = domain.mesh.points[domain.free]
    points = [free[~np.isnan(samples.u[:, domain.free]).all(axis=(0, 2))]]
    if samples.readings is not None:
        points.append(samples.readings.points[~np.isnan(samples.readings.values).all(axis=(0, 2))])
    observed = np.concatenate(points)
    if len(observed) < min(_LEAST_POINTS, len(free) / 2):
        return False
    return bool(np.mean(KDTree(observed).query(free)[0] <= _REACH * domain.length) >= _COVERED)


def without_noise_on_g(domain: Domain, samples: Runs) -> Runs:
    """With g at its level, if all that moves it is slight and white. It would pass for a g that was varied well."""
    nodes = domain.nodes["g"]
    u = samples.u.copy()
    for k, given in enumerate(domain.fixed(u.shape[2])[nodes].T):
        if (g := u[:, nodes[given], k]).size < _LEAST_POINTS or not (noise := g.std()):
            continue
        slight = noise < MOST_NOISE * np.nanstd(_observations(samples, domain)[..., k])
        if slight and white_share(domain.mesh.points[nodes[given]], (g - g.mean())[..., None]) > _WHITE:
            u[:, nodes[given], k] = g.mean() if abs(g.mean()) > 4 * noise / np.sqrt(g.size) else 0.0
    return replace(samples, u=u)


def _observations(samples: Runs, domain: Domain) -> np.ndarray:
    """(samples, points, c): u at the predicted nodes, then the readings."""
    u = samples.u[:, domain.free]
    return u if samples.readings is None else np.concatenate([u, samples.readings.values], axis=1)


def _sizes(u: np.ndarray) -> np.ndarray:
    """Each sample's distance from the median sample, as if it were known everywhere."""
    known = np.ma.masked_invalid(u)
    if len(u) > 2:
        known = known - np.ma.median(known, axis=0)
    sizes = np.sqrt((known**2).mean(axis=(1, 2)).filled(0))
    return np.maximum(sizes, 0.1 * np.median(sizes)) + 1e-300


def _mean_sample(samples: Runs, domain: Domain, weights: np.ndarray) -> Runs:
    """The weighted mean, as a set of one. Where some samples lack u, the others make up the mean's inputs."""
    inputs = [values.reshape(len(values), -1) for values in samples.inputs(domain).values() if values.size]
    centred = [values - values.mean(axis=0) for values in inputs]
    gram = sum(v @ v.T / (np.sum(v**2) or 1.0) for v in centred) + 1 + 1e-8 * np.eye(len(weights))

    def mean(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), -1)
        # Rounding must not leave a constant input with a variation that the networks would be fitted to.
        result = np.where((flat == flat[0]).all(axis=0), flat[0], weights @ flat)
        known = ~np.isnan(flat)
        gaps = np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))
        patterns, kinds = np.unique(known[:, gaps], axis=1, return_inverse=True)
        for kind, rows in enumerate(patterns.T):
            columns = gaps[kinds.ravel() == kind]
            own = np.linalg.solve(gram[np.ix_(rows, rows)], gram[rows] @ weights)
            result[columns] = own / own.sum() @ flat[np.ix_(rows, columns)]
        return result.reshape(1, *values.shape[1:])

    return samples.mapped(mean)


def _evened(samples: Runs, domain: Domain, fitted: np.ndarray, centred: bool) -> Runs:
    """A linear problem's samples may be shifted by their mean, and scaled so that none dominates the loss."""
    u = _observations(samples, domain)
    sizes = _sizes(u) if np.isnan(u).any() else variations(u)
    scales = np.where(sizes > _DOMINANT * np.median(sizes), np.median(sizes) / sizes, 1.0)
    if centred:
        weights = scales[fitted] ** 2
        samples = samples.less(_mean_sample(samples[fitted], domain, weights / weights.sum()))
    return samples if (scales == 1).all() else samples.mapped(lambda values: values * scales[:, None, None])


def _sensors(samples: Runs, domain: Domain) -> Located:
    assert samples.readings is not None
    return located_in(domain.mesh, samples.readings.points)


def _left_by(term: EquationTerm, samples: Runs, domain: Domain) -> Runs:
    """With the equation's response taken from u wherever that is predicted."""
    inputs = samples.inputs(domain)
    nodal = term.apply(inputs, domain.nodes["f"]) * ~domain.fixed(samples.u.shape[2])
    return samples.less_answers(nodal, samples.readings and term.apply(inputs, _sensors(samples, domain)))


def _with_rotations(samples: Runs) -> Runs:
    """i times a complex sample is a sample too."""
    return replace(samples, names=()).mapped(lambda v: np.concatenate([v, as_pairs(1j * as_complex(v))]))


def prepare(
    job: Job,
    dtype: torch.dtype,
    samples: Runs | None = None,
    green: Green | None = None,
    *,
    remainder: bool = False,
    centred: bool = False,
    decided: Decided = lambda key, work: work(),
    device: torch.device | str = "cpu",
    folds: np.ndarray | None = None,
    lifted: bool = False,
    local: bool = False,
) -> Prepared:
    """
    Args:
        samples: real ones, and by default all of the job's.
        green: the fitted equation, whose operator gives envelopes. With `remainder` the networks learn what it leaves.
        centred: learn the samples' differences from their mean.
        decided: runs the choice of the envelopes once, under a key, for all ranks and for a resumed run.
        device: where the pilot runs of that choice train.
        folds: for each sample, the number of those that it is held out with.
        lifted, local: as in `MeshBasis`.
    """
    domain = job.domain
    options = job.options
    kind = job.recipe.kind
    samples = replace(job.real_samples() if samples is None else samples, midside=None)
    require(
        issubclass(kind, Kernel) or not (samples.readings or np.isnan(samples.u).any()),
        f"model={job.recipe.name} needs u at every node. Use model=networks, or the default model.",
    )
    # Without steps there is no best one to choose.
    fitted, held = hold_out(len(samples), options.validation if kind.schedule.steps else 0.0, options.seed, folds)
    term = EquationTerm(green) if green and remainder else None
    samples = samples if term else samples.without_ambient()
    if term and job.terms.offset and term.green.has_fixed_load:  # the networks are linear, and could not learn it
        samples = samples.less_answers(
            term.at_rest(domain.nodes["f"]), samples.readings and term.at_rest(_sensors(samples, domain))
        )
    samples = _evened(samples, domain, fitted, centred)
    taught = _left_by(term, samples, domain) if term else samples

    def split(source: Runs, which: np.ndarray, damping: float = 0.0) -> Runs:
        part = source[which].folded(domain)
        if damping:
            part = part.less(_mean_sample(part, domain, np.full(len(part), 1 / len(part))), damping)
        return _with_rotations(part) if job.complex else part

    candidates = Candidates(
        job, dtype, split(samples, fitted), green, remainder, folds=folds, lifted=lifted, local=local
    )
    damping = 1 - options.mean_weight**0.5

    def data_of(design: Design, train: np.ndarray, validation: np.ndarray) -> BlockData:
        model = candidates.model(design)
        share = 1.0
        if job.start:
            share = job.start.share
        elif remainder:
            left = _observations(taught[fitted], domain) / model.setting.unit("u")
            share = float(np.sqrt(np.nanmean(left**2))) or 1e-30
        return BlockData(model, split(taught, train, damping), split(taught, validation), options, share)

    design = candidates.chosen(data_of, len(samples), decided, torch.device(device))
    data = data_of(design, fitted, held)
    candidates.known.keep_only(np.concatenate(data.blocks).tolist() if design.family != "wall" else ())
    return Prepared(data, data.model, fitted, held, data.share)
