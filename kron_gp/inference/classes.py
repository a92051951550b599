"""A problem with class labels, as one on a grid that has the classes as its first axis."""

from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.covariance import Leaf
from ..kernels.spans import Spans
from ..kernels.white import WhiteKernel
from ..likelihoods.categorical import Multinomial
from .problem import Problem


def class_axis(classes: int, like: Tensor) -> Tensor:
    return torch.arange(classes, dtype=torch.float64, device=like.device)[:, None]


def with_class_axis(spans: Spans, classes: int) -> Spans:
    groups = [slice(group.start + 1, group.stop + 1) for group in spans.groups]
    return Spans([slice(0, 1), *groups], torch.Size([classes, *spans.shape]))


def by_class(problem: Problem, counts: Tensor, mean: Tensor) -> Problem:
    """`problem` with an independent copy of its field for each class.

    counts: of each class in each cell, ``(*batch, classes, *grid)``.
    mean: it broadcasts to them.
    """
    dim = -len(problem.spans.shape) - 1
    classes = counts.shape[dim]
    if any(leaf.own is not None or not leaf.separable for leaf in problem.leaves):
        raise ValueError("Categorical needs a kernel whose terms are all products over the grid's axes.")
    if problem.solver is not None or problem.logdet not in ("auto", "lanczos") or problem.inference != "laplace":
        raise ValueError('Categorical takes no solver, only the logdet "auto" or "lanczos", and inference="laplace".')
    return replace(
        problem,
        leaves=[Leaf(leaf.summand, [WhiteKernel(), *leaf.factors]) for leaf in problem.leaves],
        axes=[class_axis(classes, counts), *problem.axes],
        spans=with_class_axis(problem.spans, classes),
        y=counts,
        mask=problem.mask.unsqueeze(dim).expand(counts.shape),
        mean=mean,
        likelihood=Multinomial(classes, dim),
    )
