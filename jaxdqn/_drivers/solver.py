"""One trip of the inner loop: `ask` for a point, and `tell` what the objective is there.

The solver stands between a method, which sees only points in its own units, and the region. It does the
vector work of a trip, and `assessment.py` makes the decisions.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.status import Status
from .._check.schedule import Pause, Schedule
from .._linalg import LARGEST_DENSE, Array, Box, Vector, any_lane, first_of, select, vec, when, xp
from .._linalg.control import after
from .._methods.options import BFGS, Broyden, Options, build
from .._methods.protocol import Method
from .._methods.rounding import Rounding
from .._methods.stall import MAX_RESTARTS, Stall
from .._problem import singular
from .._problem.evaluator import Point
from .._problem.layout import Layout
from .._problem.lengths import magnitude, relative_noise
from .._problem.limits import Limits
from .._problem.orthants import AnyRegion, Orthants
from .._problem.regions import BoxRegion, WholeSpace, region_of
from . import history
from .assessment import assess
from .history import History
from .run import RUNNING, Run, State


@dataclass(frozen=True)
class Solver:
    method: Method
    limits: Limits
    eps: float  # of the coarsest type among x and f
    region: AnyRegion = WholeSpace()
    norm: float = np.inf
    has_units: bool = False
    may_centre: bool = False  # a large problem with an L1 penalty is then solved in centred variables
    history_length: int = 0
    history_fill: float = np.nan
    confirms_gtol: bool = False  # the outer loop has the last word even where gtol holds
    outlasts_rounding: bool = False  # go on while f or the slopes show a gain that rounding x could undo

    @classmethod
    def of(
        cls, options: Options, layout: Layout, limits: Limits, eps: float, box: Box | None, **first_steps: Any
    ) -> "Solver":
        """Build the solver that every front end uses. `first_steps` are those of `options.build`."""
        default_test = limits.gtol is None
        method = build(options, layout.size, layout.dtype, default_test, **first_steps)
        # A check of so many variables has no matrix to give in place of the one that it would discard.
        outlasts = isinstance(options, BFGS | Broyden) and layout.size > LARGEST_DENSE
        return cls(
            method,
            limits,
            eps,
            region_of(box, eps),
            has_units=default_test,
            may_centre=default_test,
            outlasts_rounding=outlasts,
        )

    def with_l1(self, weights: Vector | None) -> "Solver":
        """Return the solver for an objective that includes an L1 penalty with these weights, if any."""
        if weights is None:
            return self
        assert isinstance(self.region, BoxRegion)
        return dataclasses.replace(self, region=Orthants(self.region, weights))

    @property
    def has_l1(self) -> bool:
        return isinstance(self.region, Orthants)

    @property
    def default_test(self) -> bool:
        return self.limits.gtol is None and not self.method.ends_itself

    def region_at(self, state: State) -> Any:
        region = self.region.at(state.clearance)
        return region.leaving(state.point, state.centring) if isinstance(region, Orthants) else region

    def units_at(self, state: State) -> Vector:
        """Return the units that a check starts from."""
        return xp.full_like(state.point.x, 1) if state.units is None else state.units

    def scale_at(self, state: State) -> Vector | None:
        """Return the inverse root of the Hessian's diagonal, if the method has measured that."""
        return None

    def grad_norm(self, region: AnyRegion, point: Point) -> Array:
        return vec.norm(region.projected_gradient(point), self.norm, point.grad_max)

    def grad_norm_at(self, state: State) -> Array:
        return self.grad_norm(self.region_at(state), state.point)

    def begin(self, x: Vector, extra: Any = None) -> Run:
        """Return a run whose first `ask` is x. `extra` has the shape of the objective's other outputs."""
        zero, none, origin = jnp.zeros((), x.dtype), jnp.int32(0), xp.full_like(x, 0)
        point = Point(self.region.project(x), zero, origin, zero, zero, extra)
        bounded = self.region.box is not None
        state = State(
            point=point,
            best=None if self.method.monotone else point,
            method=self.method.init(x),
            aim_next=jnp.bool_(False),
            reference=self.method.reference.start(zero),
            rounding=Rounding.start(zero),
            stall=Stall.start(point),
            pause=jnp.int32(Pause.NONE),
            schedule=Schedule.start(zero, vec.size(x)) if self.default_test else None,
            units=xp.full_like(x, 1) if self.has_units else None,
            clearance=origin if bounded else None,
            centring=origin if self.has_l1 and self.may_centre and vec.size(x) > LARGEST_DENSE else None,
        )
        length = self.history_length
        return Run(
            state,
            status=jnp.int32(RUNNING),
            nit=none,
            nfev=none,
            nhev=none,
            anchor=(point.x, zero) if length or self.limits.on_change else None,
            history=history.empty(length, x.dtype, self.history_fill) if length else None,
            false_starts=none if bounded else None,
            cause=none if self.default_test else None,
        )

    def _seen(self, region: AnyRegion, state: State) -> tuple[Point, Vector]:
        """Return the current point as the method sees it, and its steering gradient in the user's units."""
        grad = region.steering_gradient(state.point, state.units, state.rounding.first)
        return region.seen(state.point, grad, state.units), grad

    def ask(self, run: Run, hessian_at: Callable[[Vector], Array] | None = None) -> tuple[Run, Vector]:
        """Return the next point to evaluate. Only a method with a `hessian_period` needs `hessian_at`."""
        state, region = run.state, self.region_at(run.state)
        x, begins, (seen, _) = state.point.x, state.aim_next & run.iterating, self._seen(region, state)
        if (period := self.method.hessian_period) is not None:
            assert hessian_at is not None
            # The lanes of a batch share their evaluation count, though not their iteration count.
            due, unknown = begins & ((run.nfev - 1) % period == 0), x * np.nan
            hessian = jnp.where(due, when(any_lane(due), lambda _: hessian_at(x), unknown), unknown)
            run, seen = run._replace(nhev=run.nhev + due), seen._replace(hessian=hessian)
        method = self.method.aim(state.method, seen, begins)
        method = self.method.bend(method, lambda direction: region.bent(direction, x, seen, state.units))
        trial = region.trial(x, self.method.propose(method, seen)[0], state.units)
        state = state._replace(method=method, aim_next=state.aim_next & ~begins)
        return run._replace(state=state), xp.where(run.starting, x, trial)

    def tell(self, run: Run, trial: Point, wanted: Any = np.True_) -> Run:
        """Take in the evaluation that `ask` wanted. A run that has paused or ended stays as it is."""
        old, region, active = run.state, self.region_at(run.state), run.iterating & wanted
        trial = region.observed(trial)
        if old.clearance is None:
            return self._advance(run, region, trial, active)
        found = singular.newly_found(region.box, old.clearance, trial) & active
        again = self._must_start_again(run, found)
        told = self._advance(run, region, trial, active & ~again)
        moves = region.reachable, old.point.x, told.state.point.x, told.nit > run.nit
        return self._with_clearance(told, singular.updated(old.clearance, found, *moves), found, again)

    def _advance(self, run: Run, region: AnyRegion, trial: Point, active: Array) -> Run:
        old, starting = run.state, run.starting & active
        point, units = old.point, 1 if old.units is None else old.units
        seen, grad = self._seen(region, old)
        step, direction = (each * units for each in self.method.propose(old.method, seen))
        # Rounding x changes f by about ε·Σ|gᵢxᵢ|. The second sum leaves out the offsets in x.
        terms = [abs(grad * point.x), abs(grad) * magnitude(point.x, units)] if self.default_test else []
        sums = region.slopes(point, trial, grad, step, direction, *terms)
        run, decision, noise = assess(self, run, trial, self.grad_norm(region, trial), sums, active)
        method = self.method.learn(run.state.method, *region.pair(point, trial, old.units), decision, noise)
        vectors = [leaf for leaf in jax.tree.leaves(method) if leaf.size <= vec.size(point.x)]
        state = run.state._replace(point=select(after(vectors, decision.take), trial, point), method=method)
        return self.close_iteration(run._replace(state=state), starting, decision.done)

    def _must_start_again(self, run: Run, found: Vector) -> Array:
        """Return whether x₀ has turned out to lie on a singular bound, and a second start is affordable."""
        return run.starting & (run.nfev + 1 < self.limits.maxfev) & vec.any_true(found)

    def _with_clearance(self, run: Run, clearance: Vector, found: Vector, again: Array) -> Run:
        """Note the singular bounds that a trial has `found`, and move off them if the run starts `again`."""
        point = run.state.point
        point = point._replace(x=singular.pushed_inward(self.region.box, point.x, found & again))
        state = run.state._replace(point=point, clearance=clearance)
        return run._replace(state=state, nfev=run.nfev + again, false_starts=run.false_starts + again)

    def close_iteration(self, run: Run, starting: Any, done: Any) -> Run:
        """Record the iteration, and apply the rules on its change in x and f."""
        if run.anchor is None:
            return run
        state, point, (last_x, last_value) = run.state, run.state.point, run.anchor
        order = abs(self.norm)  # SciPy's negative orders are for the gradient alone
        step, record = vec.norm(point.x - last_x, order), run.history
        if record is not None:
            entry = History(point.value, self.grad_norm_at(state), step, run.nfev)
            record = history.record(record, starting | done, run.nit, entry)
        rules = self.limits.change_rules(step, vec.norm(last_x, order), last_value - point.value, last_value)
        applies = done & (step > 0) & (run.status != int(Status.CONVERGED))
        status = first_of([(applies & holds, code) for holds, code in rules], run.status)
        if state.best is not None:  # the rule holds at the current point, which may not be the lowest
            state = state._replace(best=select(status != run.status, point, state.best))
        anchor = select(starting | done, (point.x, point.value), run.anchor)
        return run._replace(state=state, status=status, anchor=anchor, history=record)

    def start_from(self, run: Run, start: Point) -> Run:
        """Tell a new run its first point, as `tell` would, but keep its method's state and its units."""
        old, region = run.state, self.region_at(run.state)
        start = region.observed(start)
        started = assess(self, run, start, self.grad_norm(region, start), [start.value] * 4, run.iterating)[0]
        state = started.state._replace(
            point=start,
            best=None if old.best is None else start,
            method=old.method,
            pause=jnp.where(started.state.pause == Pause.STARTED, Pause.NONE, started.state.pause),
            schedule=old.schedule and old.schedule._replace(lowest=start.value),
        )
        started = self.close_iteration(started._replace(state=state), np.True_, np.False_)
        if old.clearance is None:
            return started
        found = singular.newly_found(region.box, old.clearance, start)
        again = self._must_start_again(run, found)
        clearance = singular.updated(old.clearance, found, region.box, start.x, start.x, np.False_)
        return select(again, self._with_clearance(run, clearance, found, again), started)

    def resume(self, saved: State, start: Point, run: Run) -> Run:
        """Make a new run go on exactly if `start` is where the saved one ended; else keep only curvature."""
        observed = self.region_at(saved).observed  # the bounds may have changed
        saved = saved._replace(point=observed(saved.point), best=saved.best and observed(saved.best))
        learned = {
            name: getattr(saved, name) for name in ("method", "units", "clearance", "penalty", "centring")
        }
        kept = run.state._replace(**learned)
        run, end = self.start_from(run._replace(state=kept), start), saved.answer
        # Compiled twice, one objective can round differently.
        change = self.region.projected_gradient(start) - self.region.projected_gradient(end)
        moved, regraded = vec.max_abs_each(start.x - end.x, change)
        same = (moved == 0) & (abs(start.value - end.value) <= relative_noise(self.eps) * abs(end.value))
        same &= regraded <= self.eps ** (1 / 3) * end.grad_max
        same &= saved.stall.restarts < MAX_RESTARTS  # a solve that gave up has nothing to go on with
        carried = (saved.pause == Pause.STALLED) | ((saved.pause != Pause.NONE) & self.default_test)
        exact = saved._replace(
            point=saved.point._replace(extra=start.extra),
            best=saved.best and saved.best._replace(extra=start.extra),
            pause=jnp.where(carried, saved.pause, run.state.pause),
        )
        state = select(same, exact, run.state)
        return run._replace(state=state, anchor=run.anchor and (state.point.x, state.point.value))
