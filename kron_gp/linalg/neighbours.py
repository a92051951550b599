"""Near neighbours from a k-d tree that is built and searched in batches, on the points' own device.

Every second point along the tree's order is an even thinning, every fourth a coarser one, and so on. Taken from
coarse to fine, these levels stand in for a maximin order. Positions are indices into `points`, and -1 is absent.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from . import memory


def listed(present: Tensor) -> Tensor:
    """Where each row of a boolean ``(slices, n)`` is true, ``(slices, most)``."""
    rows, places = present.nonzero().unbind(1)
    return grouped(rows, places, len(present))


def grouped(rows: Tensor, values: Tensor, count: int) -> Tensor:
    """`values` side by side in their `rows`, which are sorted: ``(count, most)``."""
    starts = torch.searchsorted(rows, torch.arange(count + 1, device=rows.device))
    columns = torch.arange(len(rows), device=rows.device) - starts[rows]
    return values.new_full((count, int(starts.diff().max())), -1).index_put_((rows, columns), values)


class Tree:
    """One tree for each row of `index`, over those of `points` ``(n, d)``. `leaf` is a power of two.

    A node is a run of `span` places in `order`, cut in half along its widest coordinate. Absent points go last.
    """

    def __init__(self, points: Tensor, index: Tensor, leaf: int) -> None:
        self.leaf, self.size = leaf, max(leaf, 1 << (index.shape[1] - 1).bit_length())
        self.points = torch.nn.functional.pad(points, (0, 0, 0, 1), value=math.nan)
        order = torch.nn.functional.pad(index, (0, self.size - index.shape[1]), value=-1)
        x, span = self.points.mT[:, order], self.size
        self._boxes: dict[int, Tensor] = {}  # by span: each node's lower corner and minus its upper one
        while span > 1:
            x = x.reshape(len(x), -1, span)
            low, high = x.nan_to_num(math.inf).amin(2), x.nan_to_num(-math.inf).amax(2)
            if span >= leaf:
                self._boxes[span] = torch.cat([low, -high])
            widest = (high - low).max(0).indices
            turn = x.gather(0, widest[None, :, None].expand(1, -1, span))[0].argsort(dim=1, stable=True)
            x, order = x.gather(2, turn.expand_as(x)), order.view(-1, span).gather(1, turn)
            span //= 2
        self.order = order.view(-1, self.size)

    def nodes(self, span: int) -> Tensor:
        """The points of every node of that size, ``(nodes, span)``."""
        return self.order.view(-1, span)

    def located(self, groups: Tensor) -> Tensor:
        """``(q, g) -> (q, g, d)``; an absent point is put on the group's first."""
        return self.points[torch.where(groups < 0, groups[:, :1], groups)]

    def descend(self, groups: Tensor, slices: Tensor, width: int) -> Iterator[tuple[int, Tensor]]:
        """At each span, from the root down: the `width` nodes nearest each of `groups` ``(q, g, d)`` in its slice."""
        # A group may straddle a gap, so a node counts as near if it is near any of the group's points.
        probes = torch.cat([groups, -groups], 2).permute(2, 1, 0)[:, :, None].contiguous()
        halves = torch.arange(2, device=groups.device)
        span, nodes = self.size, slices[None]
        yield span, nodes.mT
        while span > self.leaf:
            span, nodes = span // 2, (2 * nodes + halves[:, None, None]).flatten(0, 1)
            if len(nodes) > width:
                gaps = (self._boxes[span][:, None, nodes] - probes).clamp_min_(0).square_().sum(0).amin(0)
                nodes = nodes.gather(0, gaps.topk(width, 0, largest=False, sorted=False).indices)
            yield span, nodes.mT

    def closest(self, candidates: Tensor, groups: Tensor, count: int) -> Tensor:
        """The `count` of `candidates` ``(q, c)`` that are nearest to their group ``(q, g, d)``.

        Each point of a group shares one vote out by inverse distance, so that a lone one gets neighbours too.
        """
        if candidates.shape[1] <= count:
            return torch.nn.functional.pad(candidates, (0, count - candidates.shape[1]), value=-1)
        offsets, groups = self.points[candidates] - groups[:, :1], groups - groups[:, :1]
        lengths = offsets.square().sum(2, keepdim=True)
        softening = (1e-5 * lengths.nanmean(1, keepdim=True)).nan_to_num_(1).clamp_min_(1e-30)
        # |a - b|² as one product. An absent candidate is far from everything.
        squares = groups.square().sum(2, keepdim=True) + softening
        left = torch.cat([-2 * groups, squares, torch.ones_like(squares)], 2)
        right = torch.cat([offsets.nan_to_num_(0), torch.ones_like(lengths), lengths.nan_to_num_(1e37)], 2)
        votes = (left @ right.mT).abs_().reciprocal_()
        best = votes.div_(votes.sum(2, keepdim=True)).amax(1).nan_to_num_(0).masked_fill_(candidates < 0, -1)
        return candidates.gather(1, best.topk(count, sorted=False).indices)

    def search_width(self, count: int) -> int:
        """Leaves to search for `count` points: enough to surround the middle one, and to leave a choice."""
        return max((4, 10, 16)[min(self.points.shape[1], 3) - 1], 4 * count // self.leaf)


def conditioning_sets(tree: Tree, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every point once, in groups of half a leaf, each after `count` near points that come earlier in the order.

    A group is what one level adds to one node. Returns the points ``(groups, count + leaf / 2)``, and each
    group's slice and level, 0 being the finest.
    """
    device, width, found = tree.order.device, tree.search_width(count), []
    coarser = torch.arange(tree.leaf, device=device) % 2 == 0
    levels = (tree.size // tree.leaf).bit_length()
    for level in range(levels):
        span = tree.leaf << level
        thinned = tree.nodes(span)[:, :: 1 << level]
        occupied = (thinned[:, 1] >= 0).nonzero()[:, 0]
        for chunk in memory.chunks(len(occupied), width * tree.leaf**2 / 2, memory.working_set(device)):
            nodes = occupied[chunk]
            members, slices = thinned[nodes, 1::2], nodes // (tree.size // span)
            located = tree.located(members)
            near = next(near for size, near in tree.descend(located, slices, width) if size == span)
            earlier = coarser | (near < nodes[:, None])[..., None]
            neighbours = tree.closest(torch.where(earlier, thinned[near], -1).flatten(1), located, count)
            found.append((torch.cat([neighbours, members], 1), slices, torch.full_like(slices, level)))
    slices = (tree.order[:, 0] >= 0).nonzero()[:, 0]
    first = torch.nn.functional.pad(tree.order[slices, :: 1 << levels], (count, 0), value=-1)
    found.append((first, slices, torch.full_like(slices, levels)))
    points, slices, depths = (torch.cat(column) for column in zip(*found, strict=True))
    return points, slices, depths


def surroundings(tree: Tree, groups: Tensor, slices: Tensor, nearest: int, farther: int) -> Tensor:
    """Points around each of `groups` ``(q, g, d)``: the `nearest` few, and `farther` more at each doubling of reach.

    The nearest points alone lie on one shore of a wide gap, and miss what its other shores tell.
    """
    step = 1 << min(tree.points.shape[1], 2)
    chosen: list[Tensor] = []
    for span, near in tree.descend(groups, slices, tree.search_width(nearest)):
        stride = span // tree.leaf
        if (stride.bit_length() - 1) % (step.bit_length() - 1):
            continue
        candidates = tree.nodes(span)[:, ::stride][near]
        candidates = candidates.flatten(1)
        if chosen:
            taken = (candidates[:, :, None] == torch.cat(chosen, 1)[:, None]).any(2)
            candidates = candidates.masked_fill(taken, -1)
        chosen.append(tree.closest(candidates, groups, nearest if stride == 1 else farther))
    return torch.cat(chosen, 1)
