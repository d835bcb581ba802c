"""What is exported must keep working, so it is pinned. A line of api.txt may only come to accept more."""

import ast
import dataclasses
import enum
import inspect
import math
import re
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from support import ROOT, run_python

import jaxdqn


def describe(name, item):
    if inspect.ismodule(item):
        for member in item.__all__:
            yield from describe(f"{name}.{member}", getattr(item, member))
    elif isinstance(item, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    elif callable(item):
        for position, parameter in enumerate(inspect.signature(item).parameters.values()):
            if parameter.name.startswith("_"):
                continue
            place = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else position
            default = parameter.default
            shown = type(default).__name__ if dataclasses.is_dataclass(default) else repr(default)
            yield f"{name}({place}: {parameter.name}{'' if default is parameter.empty else f' = {shown}'})"
        if not inspect.signature(item).parameters:
            yield f"{name}()"
    else:
        yield name


def test_exported_names_and_signatures():
    assert list(describe("jaxdqn", jaxdqn)) == (ROOT / "tests/api.txt").read_text().splitlines()


def test_completion_offers_the_exports_alone():
    assert {name for name in dir(jaxdqn) if not name.startswith("_")} == set(jaxdqn.__all__)


def test_the_release_of_optax_that_cannot_be_imported_is_excluded():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    (optax,) = (each for each in map(Requirement, declared) if each.name == "optax")
    assert list(optax.specifier.filter(["0.2.6", "0.2.7", "0.2.8"])) == ["0.2.6", "0.2.8"]


def test_the_version_is_the_same_everywhere():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    newest = re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    assert jaxdqn.__version__ == declared == newest


LAYERS = [
    "plot",
    "problems",
    "transforms",
    "_api",
    "_scipy",
    "_inference",
    "_drivers",
    "_check",
    "_methods",
    "_problem",
    "linesearch",
    "_linalg",
    "_jax",
    "_base",
]


def test_imports_run_downward():
    package, upward, count = ROOT / "jaxdqn", [], 0
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = [*parts[: -node.level], *(node.module.split(".") if node.module else [])]
                for layer in base[:1] or [alias.name for alias in node.names]:
                    count += 1
                    if LAYERS.index(layer) < LAYERS.index(parts[0]):
                        upward.append(f"{'/'.join(parts)} imports {layer}")
    assert count > 100 and upward == []


def signatures_in_the_reference():
    """Yield each signature that docs/api.md shows, as its text and the module of its section."""
    for section in (ROOT / "docs/api.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        module = getattr(jaxdqn, title.removeprefix("jaxdqn."), jaxdqn)
        yield from ((text, module) for text in re.findall(r"\| `(\w+\([^`]*\))` \|", section))


def test_the_reference_shows_the_true_signatures():
    found = list(signatures_in_the_reference())
    assert len(found) > 30
    for text, module in found:
        name, names = text.partition("(")[0], {"inf": math.inf, **vars(jaxdqn.linesearch)}
        exec(f"def shown{text.removeprefix(name).replace('...', '**further')}: pass", names)
        shown = dict(inspect.signature(names["shown"]).parameters)
        true = inspect.signature(getattr(module, name)).parameters
        if shown.pop("further", None) is None:
            assert shown.keys() == true.keys(), name
        positional = [key for key, each in true.items() if each.kind < each.KEYWORD_ONLY]
        assert [key for key, each in shown.items() if each.kind < each.KEYWORD_ONLY] == positional, name
        for key, each in shown.items():
            default = true[key].default
            if each.default is each.empty:
                assert default is each.empty or default is None or default is False, (name, key)
            else:
                assert each.default == (pytest.approx(default, 1e-4) if type(default) is float else default)


def test_the_reference_names_every_export():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for module in (jaxdqn, jaxdqn.linesearch, jaxdqn.transforms, jaxdqn.problems, jaxdqn.plot):
        assert [name for name in module.__all__ if name not in reference] == []


def test_the_wheel_works_outside_the_checkout_and_its_import_changes_nothing(tmp_path):
    run_python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxdqn/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = """
import jax
settings = dict(jax.config.values)
import jaxdqn, jaxdqn.transforms
assert "site" in jaxdqn.__file__ and all(jax.config.values[key] == value for key, value in settings.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
print(round(float(jaxdqn.minimize(lambda x: (x - 3) ** 2, 0.0, method="dqn").x), 4))
"""
    assert run_python("-c", script, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site")) == "3.0\n"
