"""Rebuild a jaxpr's loops, branches and calls around new bodies, so that constants in them can be lifted."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from .jaxprs import sets_sharding
from .operations import is_jax_code, rule_of

Body = Callable[[Sequence[Any]], list[Any]]


class Nest(NamedTuple):
    """`run(*settings, bodies, inputs)` does what the equation did, given a function for each jaxpr."""

    run: Callable[..., Sequence[Any]]
    settings: tuple[Any, ...]
    jaxprs: Sequence[Any]


def nest_of(equation: Any, drop_rules: bool) -> Nest | None:
    """Return None for any other operation, or one with settings that only JAX's own form keeps."""
    name, params = equation.primitive.name, equation.params
    if drop_rules and (rule := rule_of(equation)):
        return Nest(_call, (), [rule.body])
    if name == "jit" and _is_users_plain_call(params):
        return Nest(_call, (), [params["jaxpr"]])
    if name == "remat2" and not params["differentiated"] and isinstance(params["prevent_cse"], bool):
        return Nest(
            functools.partial(_checkpoint, params["policy"]), (params["prevent_cse"],), [params["jaxpr"]]
        )
    if name == "cond" and params.keys() == {"branches"}:
        return Nest(_switch, (), params["branches"])
    # `vmap` gives a loop a test for each lane, which `while_loop` does not take.
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        counts = params["cond_nconsts"], params["body_nconsts"]
        return Nest(_while_loop, counts, [params["cond_jaxpr"], params["body_jaxpr"]])
    if name == "scan" and (split := _fixed_and_carried(params)):
        return Nest(_scan, (*split, params["length"], params["reverse"], params["unroll"]), [params["jaxpr"]])
    return None


def _is_users_plain_call(params: dict[str, Any]) -> bool:
    """Whether a call's constants should be lifted. Those of JAX's own functions are better compiled in."""
    return not sets_sharding(params) and not is_jax_code(params["jaxpr"])


def _fixed_and_carried(params: dict[str, Any]) -> tuple[int, ...]:
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    return tuple(map(len, params["ft_in"].unpack()))[:2] if "ft_in" in params else ()


def _call(bodies: Sequence[Body], inputs: Sequence[Any]) -> Sequence[Any]:
    return bodies[0](inputs)


def _checkpoint(policy: Any, prevent_cse: bool, bodies: Sequence[Body], inputs: Sequence[Any]) -> Any:
    return jax.checkpoint(bodies[0], prevent_cse=prevent_cse, policy=policy)(inputs)


def _switch(bodies: Sequence[Body], inputs: Sequence[Any]) -> Any:
    return lax.switch(inputs[0], bodies, inputs[1:])


def _while_loop(for_test: int, for_body: int, bodies: Sequence[Body], inputs: Sequence[Any]) -> Any:
    test, body = bodies
    fixed = for_test + for_body
    return lax.while_loop(
        lambda carry: test([*inputs[:for_test], *carry])[0],
        lambda carry: body([*inputs[for_test:fixed], *carry]),
        list(inputs[fixed:]),
    )


def _scan(
    fixed: int, carried: int, length: int, reverse: bool, unroll: int, bodies: Sequence[Body], inputs: Any
) -> Sequence[Any]:
    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0]([*inputs[:fixed], *carry, *row])
        return outputs[:carried], outputs[carried:]

    start, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    carry, stacked = lax.scan(step, start, rows, length, reverse, unroll)
    return [*carry, *stacked]
