"""The structure that docs/architecture.md describes."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import jaxquant as jq
from jaxquant._products.base import AbstractProduct

ROOT = Path(jq.__file__).parent
# Each may import only from those in later groups.
LAYERS = [
    ["_cli"],
    ["plot", "datasets", "_storage"],
    ["_risk"],
    ["_calibration"],
    ["_quotes"],
    ["_analytics"],
    ["_pricing"],
    ["_methods"],
    ["_models", "_products"],
    ["_market"],
    ["_numerics"],
    ["_core"],
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports(module):
    package = f"jaxquant.{module}".rpartition(".")[0]
    for node in ast.walk(FILES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in node.names:
                yield target.removeprefix("jaxquant."), name.name


def test_imports_run_down_the_layers():
    depth = {name: i for i, names in enumerate(LAYERS) for name in names}
    pairs = {(m.split(".")[0], target.split(".")[0]) for m in FILES for target, _ in imports(m)}
    assert {(a, b) for a, b in pairs if a != b and depth[a] >= depth[b]} == set()


def test_the_families_of_methods_do_not_import_each_other_in_a_circle():
    def family(module):
        return module.split(".")[1]

    graph = {}
    for module in (m for m in FILES if m.startswith("_methods.")):
        used = {family(target) for target, _ in imports(module) if target.startswith("_methods.")}
        graph.setdefault(family(module), set()).update(used - {family(module)})
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("fourier") < order.index("montecarlo")
    assert "montecarlo" not in graph["backward"]


def test_nothing_asks_for_the_class_of_a_model_or_a_product_to_price_it():
    bases = jq.AbstractModel, AbstractProduct
    classes = (x for x in vars(jq).values() if isinstance(x, type) and issubclass(x, bases))
    concrete = {x.__name__ for x in classes if not x.__name__.startswith("Abstract")}
    pricing = "_methods", "_pricing", "_analytics", "_calibration"
    asked = [
        (module, name.id)
        for module in FILES
        if module.startswith(pricing)
        for node in ast.walk(FILES[module])
        if isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance")
        for name in ast.walk(node)
        if isinstance(name, ast.Name) and name.id in concrete
    ]
    assert asked == []


def test_risk_reaches_the_methods_only_through_their_interface():
    used = {target for m in FILES if m.startswith("_risk") for target, _ in imports(m)}
    families = "closed_form", "fourier", "backward", "finite_difference", "montecarlo"
    assert [x for x in used if x.startswith(tuple(f"_methods.{f}" for f in families))] == []
