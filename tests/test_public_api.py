"""Programs written against a release must keep working, so the public surface is pinned."""

import argparse
import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import chebeq
import chebeq_models
from chebeq._cli.arguments import parser

ROOT = Path(__file__).parents[1]


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def surface():
    for package in (chebeq, chebeq_models):
        for name in package.__all__:
            item, path = getattr(package, name), f"{package.__name__}.{name}"
            if not inspect.isclass(item):
                yield path + signature(item)
                continue
            # These come from the library, so their constructors are not for users.
            constructed = name not in (
                "Solution",
                "Output",
                "Distribution",
                "Report",
                "Calibration",
                "Model",
                "Bounded",
            )
            yield path + (signature(item.__init__) if constructed and inspect.isfunction(item.__init__) else "")
            for member in sorted(member for member in vars(item) if not member.startswith("_")):
                is_method = inspect.isroutine(getattr(item, member))
                yield f"{path}.{member}" + (signature(getattr(item, member)) if is_method else "")
    for name in chebeq_models.__all__:
        yield f"outputs of {name}: " + " ".join(
            sorted(chebeq._model.trace.trace(getattr(chebeq_models, name)()).outputs)
        )
    [commands] = [action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)]
    for name, command in commands.choices.items():
        yield from (f"chebeq {name} {flag}" for action in command._actions for flag in action.option_strings)


def test_the_public_names_and_signatures():
    assert list(surface()) == (ROOT / "tests" / "data" / "public_api.txt").read_text().splitlines()


def test_nothing_else_is_public():
    assert {name for name in dir(chebeq) if not name.startswith("_")} == set(chebeq.__all__)


def test_the_manual_names_everything_public():
    manual = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in chebeq.__all__ if f"`{name}" not in manual] == []


def test_the_engine_knows_no_model_and_models_use_only_the_public_api():
    assert [path for path in ROOT.glob("chebeq/**/*.py") if "chebeq_models" in path.read_text("utf-8")] == []
    users = [*ROOT.glob("models/*.py"), *ROOT.glob("examples/*.py")]
    assert [path for path in users if re.search(r"chebeq\._", path.read_text("utf-8"))] == []


def test_importing_loads_only_what_every_solve_needs():
    heavy = {"matplotlib", "skfem", "scipy.optimize", "scipy.interpolate", "chebeq._study.stationary"}
    script = f"import sys, chebeq, chebeq_models; print(sorted({heavy | {'chebeq'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "['chebeq']"


def test_imports_run_one_way():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("chebeq/**/*.py")}
    imports = {
        module: {
            target
            for statement in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(statement, ast.ImportFrom)
            for target in (statement.module, *(f"{statement.module}.{alias.name}" for alias in statement.names))
            if target in modules
        }
        for module, path in modules.items()
    }
    assert "chebeq._solve.result" in imports["chebeq._solution"]
    graphlib.TopologicalSorter(imports).prepare()  # raises on a cycle
