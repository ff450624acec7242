"""What users' programs and scripts rely on. Lines may be added to public_surface.txt, but never changed or removed."""

import ast
import inspect
import json
from pathlib import Path

import h5py
import pydantic
import pytest
import typer

import sympim_mpi
from sympim_mpi import Simulation, examples
from sympim_mpi.base.parallel import Ranks
from sympim_mpi.cli.app import app
from sympim_mpi.deck import parse_deck
from sympim_mpi.studies.compare import run_comparison
from sympim_mpi.studies.threshold import run_search


def signature(function):
    own = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in own.parameters.values()]
    return own.replace(parameters=bare, return_annotation=own.empty)


def python_names():
    for name in sympim_mpi.__all__:
        item = getattr(sympim_mpi, name)
        if inspect.isfunction(item):
            yield f"function {name}{signature(item)}"
        elif issubclass(item, pydantic.BaseModel):
            for key, field in item.model_fields.items():
                default = "table" if isinstance(field.default, pydantic.BaseModel) else repr(field.default)
                yield f"key {name}.{key}" + ("" if field.is_required() else f" = {default}")
        elif issubclass(item, Exception):
            yield f"exception {name}({item.__base__.__name__})"
        else:
            for member, value in vars(item).items():
                if member == "__init__" or not member.startswith("_"):
                    yield f"member {name}.{member}{signature(value) if callable(value) else ''}"


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"flag {name} {flag}" for option in command.params for flag in option.opts if flag[0] == "-")
    yield from (f"example {name}" for name in examples.names())


def fields(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from fields(inner, f"{path}.{key}")
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from fields(value[0], f"{path}[]")
    else:
        yield path


def outputs(folder):
    def deck(name, *settings):
        return parse_deck(examples.read(name), name, folder, settings)

    simulation = Simulation(deck("klystron", "run.max_steps=5"))
    yield from (f"particles {name}" for name in simulation.particles())
    simulation.run(folder / "run")
    run_search(deck("breakup_above"), folder / "threshold", Ranks.alone())
    run_search(deck("breakup_above", "threshold.max_current=1 uA"), folder / "stable", Ranks.alone())
    run_comparison(deck("four_particles"), folder / "compare", Ranks.alone())
    for name in ("run", "threshold", "stable", "compare"):
        summary = json.loads((folder / name / "summary.json").read_text())
        yield from fields(summary, f"field {name.replace('stable', 'threshold')}")
    yield from fields(Simulation(deck("tesla_pulse")).run()["ports"], "field run.ports")
    ring = Simulation(deck("storage_ring", "ring.turns=2"))
    summary = ring.run()
    yield from fields({"ring": summary["ring"], "energy": summary["energy"]}, "field run")
    yield from (f"dataset history.h5/{name}" for name in ring.history())
    yield from fields(Simulation(deck("light_source", "ring.turns=2")).run()["ring"], "field run.ring")
    yield from fields(dict(sympim_mpi.find_equilibrium(deck("light_source"))) | {"tables": None}, "field equilibrium")
    yield from fields(dict(sympim_mpi.find_threshold(deck("storage_ring"))), "field threshold")
    for name in ("history.h5", "beam.h5"):
        with h5py.File(folder / "run" / name) as file:
            found = []
            file.visit(found.append)
            yield from (f"dataset {name}/{item}" for item in found)


def tables(folder, cli):
    """The columns of the CSV files that commands write."""
    for arguments in (
        ["route", "racetrack"],
        ["equilibrium", "light_source"],
        ["wake", "on_axis", "--sigma-z", "1 cm"],
        ["scan", "four_particles", "--vary", "beam.charge=1nC,2nC"],
        ["scan", "breakup_above", "--study", "threshold", "--seeds", "1", "--set", "cavity.0.q_spread=0.1"],
    ):
        result = cli(*arguments, "--output", own := folder / "-".join(arguments[:2]))
        assert result.returncode == 0, result.stderr
        for path in own.glob("*.csv"):
            lines = (line for line in path.read_text(encoding="utf-8-sig").splitlines() if not line.startswith("#"))
            yield from (f"column {path.name} {name}" for name in next(lines).split(","))


def arguments(line):
    """Those of a function's line: the positional ones in order, and the default of each, or None."""
    parsed = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    positional = [argument.arg for argument in parsed.args]
    defaults = [None] * (len(positional) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    names = positional + [argument.arg for argument in parsed.kwonlyargs]
    return positional, {name: default and ast.unparse(default) for name, default in zip(names, defaults, strict=True)}


def widens(old, new):
    """Whether every old call still means the same: arguments may gain defaults, or be added with one."""
    if not (old.startswith(("function", "member")) and "(" in old and new.startswith(old.partition("(")[0] + "(")):
        return False
    old_order, old_defaults = arguments(old)
    new_order, new_defaults = arguments(new)
    kept = all(name in new_defaults and value in (None, new_defaults[name]) for name, value in old_defaults.items())
    added = [default for name, default in new_defaults.items() if name not in old_defaults]
    return new_order[: len(old_order)] == old_order and kept and None not in added


def test_a_function_may_only_be_widened():
    old = "function f(a, b, *, c=1)"
    assert widens(old, "function f(a, b=None, *, d=2, c=1)")
    for new in ("f(b, a, *, c=1)", "f(a, b, *, c=2)", "f(a, b, *, c=1, d)", "f(a, b)", "g(a, b, *, c=1)"):
        assert not widens(old, f"function {new}")


@pytest.mark.filterwarnings("ignore::sympim_mpi.ModelWarning")
def test_the_public_surface_is_as_pinned(tmp_path, cli):
    found = sorted({*python_names(), *commands(), *outputs(tmp_path), *tables(tmp_path, cli)})
    (tmp_path / "public_surface.txt").write_text("\n".join(found) + "\n")
    pinned = set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    optional = {line.partition(" = ")[0] for line in found if line.startswith("key ")}  # a key may gain a default
    gone = [line for line in sorted(pinned - set(found) - optional) if not any(widens(line, new) for new in found)]
    assert gone == [], "these were offered, and must stay"
    assert sorted(set(found) - pinned) == [], f"if these are meant to last, pin them; the list is in {tmp_path}"
