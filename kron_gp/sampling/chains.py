"""`gibbs`: chains of sweeps, with warm-up, running moments and checkpoints."""

import contextlib
import copy
import hashlib
import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import archive
from ..checks import check_choice, check_count
from ..linalg import lapack, memory
from ..linalg.decompose import generator, randn
from ..linalg.errors import ApproximationWarning
from ..models.grid_gp import GridGP
from ..models.locations import Locations
from ..training.initial import start_from_data
from .auxiliary import glide, survey
from .mixing import complaint
from .result import GibbsResult, Moments
from .sampler import Sampler

_ACCEPTED = 0.8  # the share of Hamiltonian moves
_LOOSE = 0.4  # a posterior deviation, given the other parameters, that is too wide for the curvature to describe


@dataclass
class _Chain:
    """`trace` holds the vector after every sweep, warm-up included."""

    vector: Tensor
    directions: Tensor
    random_state: Tensor
    trace: list[Tensor] = field(default_factory=list)
    root: Tensor | None = None  # for `glide`; None where every move is a slice
    step: float = 0.9

    def tune(self, chance: float) -> None:
        self.step = min(max(self.step * math.exp((chance - _ACCEPTED) / (3 + len(self.trace)) ** 0.5), 0.02), 1.2)

    def adapt(self, moves: Tensor, warmup: int, rotate: bool) -> None:
        """Tune each width towards a few typical moves; half way, turn the directions to the draws' principal axes."""
        self.directions = self.directions * ((0.1 + 3 * moves.abs()).clamp_max(10) ** 0.3)[:, None]
        recent = self.trace[warmup // 4 :]
        if rotate and len(self.trace) == warmup * 3 // 4 and len(recent) >= 4 * len(self.vector) > 4:
            draws = torch.stack(recent)
            spread = draws.std(0)
            values, vectors = lapack.eigh(torch.corrcoef(draws.mT))
            self.directions = 3 * (spread[:, None] * vectors * values.clamp_min(1e-6).sqrt()).mT


def _fingerprint(model: GridGP, *settings: object) -> str:
    digest = hashlib.sha256(repr((settings, model.solver, model.y.device.type)).encode())
    for tensor in (model.y.nan_to_num(1e30), *model.axes, *model.parameters(), *model.buffers()):
        digest.update(tensor.detach().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()


def _save(path: Path, fingerprint: str, chains: list[_Chain], moments: Moments) -> None:
    stored = [vars(c) | {"trace": torch.stack([c.vector, *c.trace])[1:]} for c in chains]
    archive.write(path, "checkpoint", {"fingerprint": fingerprint, "chains": stored, "moments": vars(moments)})


def _resume(path: Path, fingerprint: str, device: torch.device, sweeps: int) -> tuple[list[_Chain], Moments]:
    kind, content = archive.read(path, device)
    if kind != "checkpoint" or content["fingerprint"] != fingerprint:
        raise ValueError(f"{path} is a checkpoint of another model, data, seed or warm-up. Delete it or name another.")
    chains = [_Chain(**stored | {"trace": list(stored["trace"])}) for stored in content["chains"]]
    if len(chains[0].trace) > sweeps:
        raise ValueError(f"{path} already holds more draws than were asked for.")
    return chains, Moments(**content["moments"])


def _started(sampler: Sampler, count: int, warmup: int, source: torch.Generator, fresh: bool) -> list[_Chain]:
    start, device, root = sampler.parameters.get(), source.device, None
    directions = torch.diag(start.new_zeros(0) if sampler.prior is None else sampler.prior.widths / 10)
    seeds = torch.randint(2**62, (count,), generator=source, device=device).tolist()
    starts = start.expand(count, -1)
    if sampler.prior is not None and not sampler.collapsed:
        if not sampler.is_possible(start):
            raise ValueError(sampler.NO_DENSITY)
        start, root = survey(sampler.prior, move=warmup > 0, pilots=fresh)
        loose = lapack.cholesky_inverse(root).diagonal().rsqrt() > _LOOSE * sampler.prior.widths / 3
        directions, offsets = directions[loose], randn((count, len(start)), start, source) @ root.mT
        # Chains start apart, or their agreeing would say little.
        starts = start + bool(warmup) * offsets / (3 * offsets / sampler.prior.widths).abs().amax(1, True).clamp_min(1)
        starts = torch.stack([at if sampler.is_possible(at) else start for at in starts])
    return [
        _Chain(at.clone(), directions, generator(device, seed).get_state(), root=root)
        for at, seed in zip(starts, seeds, strict=True)
    ]


def _check(model: object, draws: int, warmup: int, chains: int, method: str) -> None:
    if not isinstance(model, GridGP):
        raise TypeError(f"gibbs takes a GridGP, not {type(model).__name__}.")
    for name, value, least in (("draws", draws, 1), ("warmup", warmup, 0), ("chains", chains, 1)):
        check_count(name, value, least)
    check_choice("method", method, ("auto", "collapsed", "whitened"))
    if not model.has_gaussian_noise or model.y.dim() > len(model.axes) or model.sharding:
        raise ValueError("gibbs needs a Gaussian likelihood, and y without batch dimensions or shards.")
    with torch.no_grad():
        covariance = model.snapshot().as_problem().prior().covariance
    if covariance.approximations:
        raise ValueError(f"gibbs samples the exact model, but the solver asks for {covariance.approximations[0]}.")
    size = 8 * model.y.numel() * (9 + 4 * len(covariance.products))
    memory.require(size, model.y.device, "Gibbs sampling on this grid")


def gibbs(
    model: GridGP,
    draws: int = 500,
    *,
    warmup: int = 100,
    chains: int = 2,
    seed: int = 0,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
) -> GibbsResult:
    """Sample the hyperparameters and the fields from their exact posterior. The model itself is left as it is.

    It warns if the chains have not mixed.

    Args:
        model: a `GridGP` with Gaussian noise, no batch and no shards.
        draws: how many to keep in each chain.
        warmup: how many sweeps to discard first.
        chains: how many chains.
        seed: for the random numbers.
        method: "collapsed" integrates the fields out, which needs the exact marginal likelihood. "whitened" needs only
            solves, and its warm-up starts near the mode. "auto" prefers the first.
        checkpoint: a file to write now and then, and to resume from if it exists. A resumed run, which may ask for more
            draws, gives the same chains as an unbroken one.
        checkpoint_seconds: the time between writes.
        progress: whether to show a progress bar.

    Returns:
        The draws, and the field's moments.

    Raises:
        ValueError: for any other kind of model, or a checkpoint of another run.
    """
    _check(model, draws, warmup, chains, method)
    model = copy.deepcopy(model, {id(model.y): model.y})
    for parameter in model.parameters():
        parameter.data = parameter.data.double()
    fresh = bool(start_from_data(model).parameters)
    sampler, device = Sampler(model, method), model.y.device
    path = None if checkpoint is None else Path(checkpoint)
    fingerprint = _fingerprint(model, warmup, chains, seed, sampler.collapsed) if path else ""
    source = generator(device, seed)
    if path and path.exists():
        states, moments = _resume(path, fingerprint, device, warmup + draws)
    else:
        states, moments = _started(sampler, chains, warmup, source, fresh), Moments()

    saved, done = time.monotonic(), sum(len(chain.trace) for chain in states)
    with tqdm(desc="gibbs", total=chains * (warmup + draws), initial=done, disable=not progress, leave=False) as bar:
        try:
            # Chains take turns, so that a run that is stopped or extended adds up its draws in the same order.
            for turn in range(done, chains * (warmup + draws)):
                chain, keep = states[turn % chains], turn // chains >= warmup
                source.set_state(chain.random_state.cpu())
                vector, chance = chain.vector, _ACCEPTED
                if chain.root is not None:
                    vector, chance = glide(sampler, vector, chain.root, chain.step, source)
                vector, moves, fields = sampler.sweep(vector, chain.directions, source, keep)
                with _uninterrupted():
                    chain.vector, chain.random_state = vector, source.get_state()
                    chain.trace.append(vector)
                    if keep:
                        moments.add(fields, Locations.grid(model.axes, None).prior_mean(model.mean).detach())
                    else:
                        chain.tune(chance)
                        chain.adapt(moves, warmup, rotate=sampler.collapsed)
                del fields
                bar.update()
                if path and time.monotonic() - saved > checkpoint_seconds:
                    _save(path, fingerprint, states, moments)
                    saved = time.monotonic()
        except KeyboardInterrupt:
            if len(states[-1].trace) <= warmup:
                raise
            warnings.warn(
                "gibbs was interrupted; the result holds the draws so far.", ApproximationWarning, stacklevel=2
            )
        finally:
            if path:
                _save(path, fingerprint, states, moments)
    length = len(states[-1].trace)
    vectors = torch.stack([torch.stack(chain.trace[warmup:length]) for chain in states])
    named = zip(sampler.parameters.values(), sampler.parameters.sizes, strict=True)
    if reason := complaint(vectors, [name for name, size in named for _ in range(size)]):
        warnings.warn(f"The chains may not have mixed: {reason}. Take more.", ApproximationWarning, stacklevel=2)
    return GibbsResult(model, vectors, moments, "collapsed" if sampler.collapsed else "whitened")


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, so that a checkpoint never holds half a sweep's bookkeeping."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[Any] = []
    previous = signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if caught:
        signal.raise_signal(signal.SIGINT)
