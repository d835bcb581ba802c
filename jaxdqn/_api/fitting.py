"""Solve the fits of `curve_fit`, all at once or in chunks."""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.validation import is_readable
from .._drivers.watch import host_bar
from .._inference.fit_errors import FitTaskWithErrors
from .._jax import modes
from .._problem.arguments import private_copy
from .._problem.limits import Limits
from . import fit_data
from .fit_data import Weighing
from .fit_inference import Chunk, chunks_of
from .fit_model import Model
from .fit_result import Fit, Presentation, as_fit
from .launch import solve_batch, solve_one
from .least_squares import solve_fit
from .request import Request
from .unsaved import Unsaved

_CHUNK_ENTRIES = 2**24  # of NumPy's data, that go to the device at once


class Inputs(NamedTuple):
    """The arrays that may have the batch's axes in front."""

    xs: list[Any]
    y: Any
    sigma: Any
    starts: list[Any]
    bounds: Any


@dataclass(frozen=True)
class Fitting:
    model: Model
    weighing: Weighing
    per_fit: Inputs
    limits: Limits
    is_absolute: bool
    omits: bool

    def of_all(self, inputs: Inputs, batch: tuple[int, ...], progress: bool) -> Fit:
        """Fit every curve. Large data in NumPy go to the device in chunks, and their fits come back."""
        count, own = math.prod(batch), self._per_fit(lambda array: array, inputs, shared=lambda _: None)
        entries = sum(math.prod(array.shape[len(batch) :]) for array in jax.tree.leaves(own))
        size = max(1, _CHUNK_ENTRIES // max(entries, 1))
        if count <= size or isinstance(inputs.y, jax.Array) or not modes.runs_now(inputs):
            flat = self._per_fit(lambda array: array.reshape(count, *array.shape[len(batch) :]), inputs)
            return self._of_chunk(flat if len(batch) > 1 else inputs, batch, progress)
        parts, chunks = zip(
            *self._in_chunks(inputs, batch, -(-count // -(-count // size)), progress), strict=True
        )
        whole: Fit = jax.tree.map(
            lambda *rows: np.concatenate(rows).reshape(*batch, *rows[0].shape[1:]), *parts
        )
        missing = "some curves hold NaN or inf" if any(part._missing_data for part in parts) else None
        return dataclasses.replace(whole, _missing_data=missing, _chunks=Unsaved(chunks))

    def _per_fit(
        self, change: Callable[[Any], Any], inputs: Inputs, shared: Any = lambda array: array
    ) -> Any:
        return jax.tree.map(lambda flag, array: (change if flag else shared)(array), self.per_fit, inputs)

    def _in_chunks(
        self, inputs: Inputs, batch: tuple[int, ...], size: int, progress: bool
    ) -> Iterator[tuple[Fit, Chunk]]:
        """Yield the fits of each chunk. The last repeats some of the one before, to share its program."""
        count = math.prod(batch)
        with host_bar(progress) as bar:
            for done in range(0, count, size):
                first = min(done, count - size)
                fit = self._of_rows(inputs, batch, first, size)
                new = jax.tree.map(lambda leaf, start=done - first: np.asarray(leaf)[start:], fit)
                if bar is not None:
                    bar.update(first + size, count, new.nit.max(), np.max(new.chi2), np.nan)
                again = functools.partial(
                    self._request_again, np.asarray(fit.chi2), inputs, batch, first, size
                )
                yield dataclasses.replace(new, _missing_data=fit._missing_data), Chunk(first, again)

    def _of_rows(self, inputs: Inputs, batch: tuple[int, ...], first: int, size: int) -> Fit:
        rows = (
            slice(first, first + size)
            if len(batch) == 1
            else np.unravel_index(first + np.arange(size), batch)
        )
        return self._of_chunk(self._per_fit(operator.itemgetter(rows), inputs), (size,), False)

    def _request_again(self, chi2: np.ndarray, *chunk: Any) -> Request:
        """Read and fit a chunk again. Keeping every chunk's request would keep all the data in memory."""
        fit = self._of_rows(*chunk)
        if np.any(fit.ok & (abs(fit.chi2 - chi2) > 0.01 * chi2)):
            raise ValueError("the data or the model have changed since curve_fit was called. Fit them again")
        return chunks_of(fit)[0].request()

    def _of_chunk(self, inputs: Inputs, batch: tuple[int, ...], progress: bool) -> Fit:
        """Fit the inputs, which have one axis over any batch of this shape."""
        model, parameters, has_gaps = self.model, self.model.parameters, self.weighing.has_gaps

        def named(values: Any) -> Any:
            return collections.OrderedDict(zip(parameters.names, values, strict=True))

        with modes.relaxed():
            floating = functools.partial(fit_data.as_floating, omits=self.omits)
            xs = [floating(x) if x.dtype.kind in "fc" else x for x in inputs.xs]
            curve = self.weighing(
                xs, floating(inputs.y), None if inputs.sigma is None else floating(inputs.sigma)
            )
            whitening: Any = curve.whitening
            if is_readable(whitening) and whitening.ndim == 2 and np.isnan(whitening).any():
                raise ValueError(
                    "sigma must be positive definite, since its shape makes it a covariance matrix"
                )
        options: dict[str, Any] = {
            "bounds": inputs.bounds and tuple(map(named, inputs.bounds)),
            "mask": None if all(parameters.are_free) else named(parameters.are_free),
            "progress": progress,
        }
        if batch:
            starts = named(0 if flag else None for flag in self.per_fit.starts)
            options["in_axes"] = starts, fit_data.in_axes(curve, self.weighing.x_per_fit)
        terms, jac = (
            functools.partial(model.terms, has_gaps),
            model.jac and functools.partial(model.jacobian, has_gaps),
        )
        launch = functools.partial(solve_batch, lanes=None, keep_state=False) if batch else solve_one
        requests: list[Request] = []

        def solve(request: Request) -> Any:
            plan = dataclasses.replace(request.plan, progress=False)
            # `intervals` may solve it again later. Its operands are private already.
            rest = jax.tree.map(private_copy, request.problem._replace(operands=[]))
            requests.append(
                request._replace(plan=plan, problem=rest._replace(operands=request.problem.operands))
            )
            return launch(request, callback=None, kind=FitTaskWithErrors)

        result = solve_fit(solve, terms, named(inputs.starts), (curve,), self.limits, jac, **options)
        shown = Presentation(
            parameters.names,
            parameters.are_keywords,
            tuple(parameters.are_free),
            model.loss,
            self.is_absolute,
            batch,
        )
        with modes.relaxed(hides_nan=True):
            fit: Fit = as_fit(shown, result, curve.unit, curve.points)
        missing = result._missing_data and result._missing_data.replace("args[0].", "").replace(
            "weights", "1/sigma"
        )
        return dataclasses.replace(
            fit, _missing_data=missing, _chunks=Unsaved([Chunk(0, lambda: requests[-1])])
        )
