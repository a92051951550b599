"""Changing method when progress stalls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from .. import memory, threads
from ..engines import cost
from ..engines.cost import Method
from ..errors import ConvergenceError
from ..interface import Engine, Form, Limits, LogDet
from ..system import System
from .history import History

T = TypeVar("T")
_MANY, _CLEARLY = 8, 1.5  # columns; times sooner
_PATIENCE, _LEAST_STEPS = 3, 200  # a method gets this many times its expected steps, and no fewer than these


def takes(method: Method, members: int, device: torch.device) -> bool:
    """Whether it can run this many members at once."""
    return method.batched and memory.fits(members * method.memory, device)


class Fallback(Engine):
    """Runs the first method, and moves to the next when progress shows that the next would be sooner."""

    def __init__(
        self, system: System, methods: Sequence[Method], limits: Limits, history: History, frugal: bool
    ) -> None:
        super().__init__(system)
        self.frugal = frugal
        if system.batch:
            methods = [m for m in methods if m is methods[0] or takes(m, system.members, system.device)]
        self._waiting = [m for m in methods if m.label not in history.stalled] or list(methods[-1:])
        self._limits, self._history, self._spent = limits, history, 0
        self._abandoned: list[Method] = []
        self._take_next()

    def _take_next(self) -> None:
        self.method, limits = self._waiting.pop(0), self._limits
        if self._waiting and self.method.steps:
            step = (self.method.fixed + self.method.column) / self.method.steps
            patience = max(self._waiting[0].solve() / step, _PATIENCE * self.method.steps, _LEAST_STEPS)
            patience = self.method.steps if self.method.trial else patience
            limits = replace(limits, max_iter=int(min(patience, limits.max_iter)), impatient=True)
        self._build = partial(self.method.build, self.system, limits)
        self.engine = self._build()
        self.name, self.preconditioner, self.direct = self.engine.name, self.engine.preconditioner, self.engine.direct
        self.rough = self.engine.rough

    def _attempt(self, work: Callable[[Engine], T]) -> T:
        while True:
            try:
                with memory.full_precision(), threads.on_free_cores(), self.system.naming():
                    return work(self.engine)
            except ConvergenceError:
                if not self._waiting and not self._abandoned:
                    raise
                if self._waiting:
                    self._history.stalled.add(self.method.label)
                    self._abandoned += [] if self.method.trial else [self.method]
                else:  # nothing did better, so the favourite gets its full allowance
                    self._waiting, self._abandoned = self._abandoned[:1], []
                    self._history.stalled.clear()
            finally:
                self.steps, self.residual = self._spent + self.engine.steps, max(self.residual, self.engine.residual)
            self._spent = self.steps
            self._take_next()

    def solve(self, rhs: Tensor, start: Tensor | None = None, rtol: float | None = None) -> Tensor:
        columns = len(rhs) // self.system.members
        if columns >= _MANY and self._waiting and not self.method.trial:
            self._move_for(columns)
        return self._attempt(lambda engine: engine.solve(rhs, start, rtol))

    def _move_for(self, columns: int) -> None:
        """The ranking is for one column. For many, a method with a costlier set-up may be far quicker."""
        ranked = sorted(self._waiting, key=lambda method: method.solve(columns))
        if _CLEARLY * ranked[0].solve(columns) < self.method.solve(columns) - self.method.setup:
            self._waiting, self._spent = ranked, self.steps
            self._take_next()

    def seconds(self, columns: int) -> float:
        """The planner's price for the set-up and a solve of that many `columns`, at the steps taken so far."""
        method = self.method
        work = (method.fixed + columns * method.column) * (self.steps / method.steps if method.steps else 1)
        return (method.setup + work) / cost.rates_of(self.system.device).second

    def form(self) -> Form:
        return (self._build() if self.frugal else self.engine).form()

    def rest(self) -> None:
        if self.frugal:
            self._spent, self.engine = self.steps, self._build()

    def logdet(self) -> LogDet:
        return self._attempt(lambda engine: engine.logdet())
