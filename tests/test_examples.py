"""Every example, docstring example and block of Python in the docs is run."""

import doctest
import re
import runpy
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from sklearn.datasets import load_breast_cancer, load_diabetes
from support import ROOT, import_nnx, run_python

import jaxdqn

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text("utf-8")
]


def best_ridge_penalty():
    features, targets = load_diabetes(return_X_y=True)
    features, targets = features / features.std(axis=0), (targets - targets.mean()) / targets.std()

    def error(penalty):
        w = np.linalg.solve(
            features[:60].T @ features[:60] + 60 * penalty * np.eye(10), features[:60].T @ targets[:60]
        )
        return np.mean((features[60:] @ w - targets[60:]) ** 2)

    return scipy.optimize.minimize_scalar(error, bounds=(1e-3, 10)).x


# For each example, a figure that it prints and a test of it.
EXAMPLES = {
    "curve_fits": ("coverage of 95% intervals", lambda share: 0.935 < share < 0.965),
    "deblur": ("without bounds", lambda share: share < 0.7),
    "equinox_pinn": ("broyden.*largest error", lambda error: error < 1e-4),
    "lasso_path": ("strict minima", lambda count: count == 50),
    "many_sizes": ("solved", lambda count: count == 10),
    "nnx_digits": ("held-out accuracy", lambda accuracy: accuracy > 0.95),
    "parameter_maps": ("coverage of 95% intervals", lambda share: 0.94 < share < 0.96),
    "trajectories": ("nearest approach, in radii", lambda distance: distance == 1),
    "tune_ridge": ("penalty", lambda penalty: abs(penalty - best_ridge_penalty()) < 1e-4),
}


@pytest.mark.slow(unless="nnx")
@pytest.mark.parametrize("name", sorted({path.stem for path in ROOT.glob("examples/*.py")} - {"demo"}))
def test_example(name, tmp_path, monkeypatch, capsys):
    label, is_right = EXAMPLES[name]
    if name.startswith("nnx"):
        import_nnx()
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)  # `enable_x64` would override the example's own setting
    try:
        runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", True)
    printed = capsys.readouterr().out
    assert is_right(float(re.search(f"{label}: (.*)", printed)[1])), printed


@pytest.mark.slow
def test_demo():
    printed = run_python("examples/demo.py")
    assert printed.count("success True") == 2 and "4096 of 4096, 4096 isolated" in printed
    data = load_breast_cancer()
    truth = sm.Logit(data.target, sm.add_constant(data.data[:, [3, 4, 1]])).fit(disp=False)
    table = re.findall(r"^  (?:intercept|mean \w+) +(\S+) +(\S+)$", printed, re.MULTILINE)
    np.testing.assert_allclose(np.array(table, float), np.c_[truth.params, truth.bse], rtol=5e-3)
    faces = np.arange(1, 7)  # the die's probabilities grow geometrically
    growth = scipy.optimize.brentq(lambda rate: (faces - 4.5) @ rate**faces, 1, 9) ** faces
    die = re.search("probabilities: (.*)", printed)[1].split()
    np.testing.assert_allclose(np.array(die, float), growth / growth.sum(), atol=1e-4)
    limited, dense = map(float, re.findall(r"loss (\S+)", printed))
    assert dense < 0.1 * limited


@pytest.mark.slow(unless="README")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    with jax.enable_x64(False):
        exec(compile(code, page.name, "exec"), {"__name__": "docs"})


@pytest.mark.slow
def test_docstring_examples():
    assert jaxdqn.transforms
    modules = [module for name, module in sys.modules.items() if name.startswith("jaxdqn.")]
    failed, attempted = np.sum([doctest.testmod(module)[:2] for module in modules], axis=0)
    assert attempted > 10 and not failed


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or anchor in anchors_of(target), f"{page.name}: {path}#{anchor}"


@pytest.mark.slow
def test_the_persistent_cache_as_the_manual_turns_it_on(tmp_path):
    line = re.search(
        r"^export (JAX_COMPILATION.*)", (ROOT / "docs/migrating.md").read_text("utf-8"), re.MULTILINE
    )
    settings = dict(setting.split("=") for setting in line[1].split())
    script = """
import jax, jaxdqn
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
assert jaxdqn.minimize(lambda x: jax.numpy.cosh(x - 3), 0.0).isolated
print(events.count("cache_hits"), events.count("cache_misses"))
"""
    first, second = (run_python("-c", script, cwd=tmp_path, **settings).split() for _ in range(2))
    assert int(first[1]) >= 3 and second == [first[1], "0"]
