"""AADQN's evaluations with each step rule, on the ten problems of its paper at n = 200."""

from collections.abc import Iterator
from typing import Any

import jax

import jaxdqn
from jaxdqn import linesearch as ls
from jaxdqn import problems

from . import report

RULES = {
    "Armijo": ls.Armijo(),
    "Goldstein": ls.Goldstein(),
    "Weak Wolfe": ls.Wolfe(strong=False),
    "Strong Wolfe": ls.Wolfe(),
    "Exact": ls.Exact(),
    "Armijo, Grippo": ls.Armijo(reference=ls.GrippoLamparielloLucidi()),
    "Armijo, Gu-Mo": ls.Armijo(reference=ls.GuMo()),
    "Wolfe, Zhang-Hager": ls.Wolfe(reference=ls.ZhangHager()),
    "Wolfe, Hu-Huang-Lu": ls.Wolfe(reference=ls.HuHuangLu()),
}


def rows(ten: list[problems.Problem]) -> Iterator[list[Any]]:
    def fun(x: jax.Array, index: jax.Array) -> jax.Array:  # one compilation serves all ten
        return jax.lax.switch(index, [problem.fun for problem in ten], x)

    for name, rule in RULES.items():
        method = jaxdqn.AADQN(linesearch=rule)
        results = (
            jaxdqn.minimize(fun, problem.x0, (index,), method=method, gtol=1e-6, norm=2, maxiter=500)
            for index, problem in enumerate(ten)
        )
        yield [name, *(res.nfev if res.success else "-" for res in results)]


def main() -> None:
    report.start()
    ten = [make(200) for make in problems.AADQN_PAPER]
    header = ["Rule", *(problem.name for problem in ten)]
    report.table("Evaluations to ‖g‖₂ ≤ 1e-6; a dash is a failure within 500 iterations", header, rows(ten))


if __name__ == "__main__":
    main()
