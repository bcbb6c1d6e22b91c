"""From a study file to a problem, together with all that is needed to load it again."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from distopt.core.errors import InputError, suggest
from distopt.core.search import Problem
from distopt.core.text import decode, read_bytes
from distopt.grid.controlled import Weights
from distopt.problems.dispatch.model import DayModel
from distopt.problems.dispatch.problem import Dispatch
from distopt.study import schema
from distopt.study.catalogue import locate
from distopt.study.devices import find_controls
from distopt.study.faults import Faults
from distopt.study.inputs import Inputs
from distopt.study.loading import read_periods
from distopt.study.networks import study_network

STUDY_FILE = "study.toml"


@dataclass(frozen=True)
class Study:
    name: str
    problem: Problem
    files: dict[str, bytes]  # the resolved study and its inputs, by their path in a run folder


def load_study(study: str | os.PathLike[str]) -> Study:
    path = locate(study)
    return build_study(_read_toml(path), path.stem, path, Inputs(path.parent))


def build_study(data: dict[str, Any], name: str, source: object, inputs: Inputs) -> Study:
    faults, kind = Faults(source), data.get("problem", "dispatch")
    if isinstance(version := data.get("format_version"), int) and version > schema.FORMAT_VERSION:
        faults.add("format_version", f"format {version} needs a newer distopt. Upgrade it.")
    if not isinstance(kind, str) or kind not in _KINDS:
        faults.add("problem", f"there is no problem '{kind}'. {suggest(str(kind), _KINDS)}")
    faults.raise_any()
    model, build = _KINDS[kind]
    spec = schema.validated(model, data, faults)
    problem = build(spec, inputs, faults)
    faults.raise_any()
    resolved = {"format_version": schema.FORMAT_VERSION, **spec.model_dump(exclude_unset=True)}
    return Study(name, problem, {STUDY_FILE: tomli_w.dumps(resolved).encode(), **inputs.files})


def _read_toml(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".m", ".mat", ".json"):
        raise InputError(f"{path} is a network, not a study. Write one with: distopt init {path}")
    try:
        return tomllib.loads(decode(read_bytes(path), path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and paths forward slashes."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply.") from None


def day_model(study: schema.GridStudy, inputs: Inputs, faults: Faults, **more: Any) -> DayModel:
    network = study_network(study, inputs, faults)
    periods = read_periods(study, network, inputs, faults)
    grid, controls, own_settings = find_controls(study, network, faults)
    return DayModel(grid, periods.loading, controls, own_settings, periods.hours, **more)


def _dispatch(study: schema.DispatchStudy, inputs: Inputs, faults: Faults) -> Problem:
    objective = study.objective
    weights: dict[str, float] = (
        {"losses": 0.0, objective: 1.0} if isinstance(objective, str) else objective.model_dump()
    )
    if study.fitness.form == "goal" and weights.get("voltage_deviation"):
        faults.add("fitness.form", 'a loss goal needs objective = "losses".')
    goal = study.fitness.goal_mwh
    return Dispatch(day_model(study, inputs, faults, weights=Weights(**weights), goal_mwh=goal))


_KINDS: dict[str, tuple[type[schema.StudyFile], Callable[[Any, Inputs, Faults], Problem]]] = {
    "dispatch": (schema.DispatchStudy, _dispatch)
}
