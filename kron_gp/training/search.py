"""Several starts at once, where a fit is cheap: copies of the kernel climb as the members of one batch."""

import copy
import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval, Positive
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor
from torch.nn.functional import softplus

from ..inference.evidence import first_system
from ..inference.problem import Pose, Problem, WarmStart
from ..kernels import SpectralDensityKernel, ZonalKernel
from ..kernels.covariance import Leaf
from ..kernels.given import GivenKernel, WithKeywords
from ..kernels.learned import LearnedSiteKernel
from ..kernels.rotated import RotatedKernel
from ..kernels.substitution import is_stock
from ..linalg.engines import cost
from ..linalg.errors import ConvergenceError
from ..linalg.members import padded
from .initial import Start
from .newton import Progress, ascend
from .objective import Objective
from .parameters import Parameters
from .units import units_of

_MOST_STARTS, _FEWEST_STARTS = 8, 3
_BUDGET = 0.03  # planned seconds of arithmetic for one evaluation of all the starts: about what its calls cost anyway
_MOST_PARAMETERS = 24
# Each round's steps, and the share of the starts that go on after it.
_ROUNDS = ((4, 0.5), (25, 0))
_PATIENCE = 2  # the curvature is half of a step's cost, and without cycles a rough climb can do with an older one
STEPS = sum(steps for steps, _ in _ROUNDS)
_TOLERANCE = 0.1  # nats
_LEAST_NOISE = 1e-3  # of its start
_UNBATCHED = (GivenKernel, LearnedSiteKernel, SpectralDensityKernel, WithKeywords, ZonalKernel)
_SAME = 0.7  # starts whose logarithms all lie this close are on their way to one maximum
_HOPELESS = 30.0  # nats behind the best, after a round
# How far the logarithms of the other starts lie from those of the first.
_SPREADS = {"raw_lengthscale": 1.2, "raw_outputscale": 0.8, "raw_var": 1.0, "raw_noise": 1.5}
_SMOOTHER = 1.2  # of those spreads
_ALWAYS_RANDOM = 1  # starts, however many periods there are to try
_ENTRY = 200  # evaluating one entry of a factor, in the planner's costs


class Replicas(gpytorch.Module):
    """`problem` for a batch of copies of its kernels. A factor and a shift stand for its noise and mean.

    count: how many copies.
    noisy, shifted: whether the noise and the mean are learned.
    """

    def __init__(self, problem: Problem, count: int, noisy: bool, shifted: bool) -> None:
        super().__init__()
        self._problem, self.count = problem, count
        originals = [part for leaf in problem.leaves for part in (*leaf.factors, *leaf.summand.scalings)]
        self.parts = torch.nn.ModuleList(copy.deepcopy(originals))
        self._originals = list(torch.nn.ModuleList(originals).parameters())
        self._scales = {
            id(scaling): scaling.outputscale.detach() for leaf in problem.leaves for scaling in leaf.summand.scalings
        }
        like = problem.axes[0]
        if noisy:
            self.register_parameter("raw_noise", torch.nn.Parameter(inv_softplus(like.new_ones(count))))
            with torch.device(like.device):
                self.register_constraint("raw_noise", Positive())
        self.mean_shift = torch.nn.Parameter(like.new_zeros(count), requires_grad=shifted)
        for parameter in self.parts.parameters():
            parameter.data = parameter.data.expand(count, *parameter.shape).clone()
        self._resize(count)

    def _resize(self, count: int) -> None:
        self.count = count
        for kernel in self.parts.modules():
            if isinstance(kernel, kernels.Kernel):
                kernel.batch_shape = torch.Size([count])
        self._data = tuple(x.expand(count, *x.shape) for x in (self._problem.y, self._problem.mask))

    def keep(self, members: Tensor) -> None:
        for parameter in self.parameters():
            parameter.data = parameter.data[members.to(parameter.device)]
        self._resize(len(members))

    def _leaves(self) -> Iterator[Leaf]:
        parts = iter(self.parts)
        for leaf in self._problem.leaves:
            factors = list(itertools.islice(parts, len(leaf.factors)))
            changes = [next(parts).outputscale / self._scales[id(scaling)] for scaling in leaf.summand.scalings]
            yield replace(leaf, factors=factors, summand=replace(leaf.summand, scales=(*leaf.summand.scales, *changes)))

    def as_problem(self, warm: WarmStart | None = None) -> Problem:
        problem, (y, mask) = self._problem, self._data
        noise, mean = problem.noise, problem.mean + padded(self.mean_shift, problem.y.dim())
        if noise is not None and hasattr(self, "raw_noise"):
            # Its own floor is not known here, but the model's climb will keep to it.
            noise = noise * padded(softplus(self.raw_noise) + _LEAST_NOISE, noise.dim())
        tracked = torch.is_grad_enabled()
        return replace(
            problem, leaves=list(self._leaves()), y=y, mask=mask, mean=mean, noise=noise, rest=None, tracked=tracked
        )

    @torch.no_grad()
    def scatter(self, start: Start) -> None:
        """Move all but the first member, in the parameters that `start` chose.

        Where a period was chosen, the next members take the next likeliest ones. The rest move at random.
        """
        source, unset = torch.Generator().manual_seed(0), set(map(id, start.parameters))
        twins = {id(own): id(original) for own, original in zip(self.parts.parameters(), self._originals, strict=True)}
        first = max((min(len(periods), self.count - _ALWAYS_RANDOM) for periods in start.periods.values()), default=1)
        for path, parameter in self.named_parameters():
            owner, name = self.get_submodule(path.rpartition(".")[0]), path.rpartition(".")[2]
            limit, twin, rest = (
                getattr(owner, f"{name}_constraint", None),
                twins.get(id(parameter), 0),
                parameter[first:],
            )
            draws = torch.randn(len(rest), *rest.shape[1:], generator=source, dtype=torch.float64, device="cpu")
            if name in (
                "raw_lengthscale",
                "raw_noise",
            ):  # the usual rival to a rough field is a smooth one with more noise
                draws[0] = _SMOOTHER
            draws = torch.stack([draws, -draws], 1).flatten(0, 1)[: len(rest)].to(rest)  # in opposite pairs
            random = isinstance(
                owner, kernels.IndexKernel | RotatedKernel
            )  # whose defaults cannot be told from a choice
            if not parameter.requires_grad or not (owner is self or random or twin in unset):
                continue
            if name == "angles":
                rest += padded(torch.arange(1, len(rest) + 1).to(rest) * math.pi / (len(rest) + 1), 1)
            elif name == "covar_factor":
                rest.copy_(rest.abs().mean() * draws)
            elif limit is not None and name in _SPREADS:
                _set_within(rest, limit, limit.transform(rest) * (_SPREADS[name] * draws).exp())
            elif limit is not None and twin in start.periods:
                periods = parameter.new_tensor(start.periods[twin][:first])
                _set_within(parameter[: len(periods)], limit, padded(periods, parameter.dim() - 1))

    @torch.no_grad()
    def hand_over(self, member: int, model: Any) -> None:
        """Give `model` that member's parameters."""
        for own, original in zip(self.parts.parameters(), self._originals, strict=True):
            if original.requires_grad:
                original.copy_(own[member])
        for module in model.likelihood.modules() if hasattr(self, "raw_noise") else ():
            for name, raw in module.named_parameters(recurse=False):
                if raw.requires_grad and name in ("raw_noise", "raw_task_noises"):
                    limit = getattr(module, f"{name}_constraint")
                    noise = limit.transform(raw) * (softplus(self.raw_noise[member]) + _LEAST_NOISE)
                    raw.copy_(limit.inverse_transform(noise.clamp(1.1 * limit.lower_bound, 0.99 * limit.upper_bound)))
        if (level := _level_of(model)) is not None:
            level += self.mean_shift[member]


def _set_within(raw: Tensor, limit: Interval, values: Tensor) -> None:
    """Wherever `limit` allows them."""
    inside = (values > limit.lower_bound) & (values < limit.upper_bound)
    raw.copy_(torch.where(inside, limit.inverse_transform(values), raw))


def _level_of(model: Any) -> Tensor | None:
    """The free parameter that shifts the whole mean, if there is just one."""
    means = [module for module in model.modules() if isinstance(module, gpytorch.means.Mean)]
    levels = [
        p for mean in means for name, p in mean.named_parameters(recurse=False) if name in ("raw_constant", "bias")
    ]
    plain = len(levels) == 1 and levels[0].requires_grad and not any(list(mean.constraints()) for mean in means)
    return levels[0] if plain else None


def _affordable_starts(problem: Problem) -> int:
    """None unless every kernel is known to take a batch, and is the model's own."""
    parts = [part for leaf in problem.leaves for part in (*leaf.factors, *leaf.summand.scalings)]
    modules = torch.nn.ModuleList(parts)
    known = all(
        is_stock(m) and not isinstance(m, _UNBATCHED) for m in modules.modules() if isinstance(m, kernels.Kernel)
    )
    size = sum(parameter.numel() for parameter in modules.parameters() if parameter.requires_grad)
    own = all(isinstance(parameter, torch.nn.Parameter) for parameter in modules.parameters())
    if problem.batch or not (
        known and own and 0 < size <= _MOST_PARAMETERS and all(leaf.separable for leaf in problem.leaves)
    ):
        return 0
    if problem.solver is not None or not (choice := first_system(problem).choice).exact_logdet:
        return 0
    rates = cost.rates_of(problem.y.device)
    # The curvature evaluates the factors once more for each parameter.
    entries = (size + 3) * len(problem.leaves) * sum(len(axis) ** 2 for axis in problem.axes)
    each = choice.determinant[0].likelihood + _ENTRY * rates.traffic * entries
    return min(int(_BUDGET * rates.second / each), size + 1, _MOST_STARTS)


def _survivors(objective: Objective, progress: Progress, share: float) -> Tensor:
    """That `share` of the members at most, the best first: those with some hope, and not close to a better one."""
    assert progress.information is not None
    objective.parameters.set(progress.vector)
    values, order = progress.values.sort(descending=True)
    ranked = (progress.vector / units_of(objective, progress.vector, progress.information).amin(0))[order]
    merged = (torch.cdist(ranked, ranked, p=math.inf) < _SAME).tril(-1).any(1)
    return order[(values > values[0] - _HOPELESS) & ~merged][: math.ceil(share * len(order))]


def search(model: Any, pose: Pose, start: Start) -> Generator[Progress, None, None]:
    """Leave `model` at the best of several rough climbs, if those are cheap. Yields after each step.

    start: says which parameters have their present values from the data, and not from the user.
    """
    with torch.no_grad():
        problem = pose(None)
        if (count := _affordable_starts(problem)) < _FEWEST_STARTS:
            return
        problem = replace(problem, mean=problem.mean.detach().clone(), history=None)
        noisy = problem.is_gaussian and any(parameter.requires_grad for parameter in model.likelihood.parameters())
        replicas = Replicas(problem, count, noisy, _level_of(model) is not None)
        replicas.scatter(start)
    best = None  # the leading member's place, and all members' parameters
    try:
        for steps, share in _ROUNDS:
            objective = Objective(replicas, members=replicas.count)
            objective.patience = 1 if start.periods else _PATIENCE
            for progress in itertools.islice(ascend(objective, _TOLERANCE), steps + 1):
                best = int(progress.values.argmax()), progress.vector
                yield progress
            kept = _survivors(objective, progress, share)
            if len(kept) < 2 or progress.converged:
                break
            replicas.keep(kept)
            best = 0, progress.vector[kept]
    except ConvergenceError:  # the best so far stands, or else the first start
        pass
    finally:
        if best is not None:
            Parameters(replicas, on_host=True, members=replicas.count).set(best[1])
            replicas.hand_over(best[0], model)
