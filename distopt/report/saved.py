"""A run folder's schedule, together with the study that it answers."""

import os

import numpy as np

from distopt.core.errors import InputError
from distopt.problems.dispatch.model import DayModel
from distopt.runs.api import saved_study
from distopt.runs.result import Result


class SavedSchedule:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.result = result = Result(folder)
        kind, scenario = result.summary["problem"], result.summary.get("scenario")
        if kind in ("comparison", "function"):
            hint = f" Choose one of its runs, in {result.folder / 'runs'}." * (kind == "comparison")
            raise InputError(f"{folder} holds a {kind}, which has no schedule.{hint}")
        study = saved_study(result.folder)
        model = (study.problem.scenario(scenario) if scenario else study.problem).shared()["model"]
        assert isinstance(model, DayModel) and study.grid  # noqa: PT018
        self.model, self.grid = model, study.grid
        periods = [scenario - 1] if scenario and kind == "dispatch" else slice(None)
        self.injection_power = self.grid.periods.injection_power[periods]
        self.generator_power = self.grid.periods.generator_power[periods].copy()
        if dispatch := result.rows("generation"):
            self.generator_power.real = (
                np.array([row["mw"] for row in dispatch]) / model.grid.network.base_mva
            )
        self.loading = model.loading._replace(
            generation=model.grid.network.generation(self.generator_power)
        )

        controls, rows = (
            model.controls,
            {(row["period"], row["device"]): row for row in result.rows("schedule")},
        )
        wanted = [(period + 1, name) for period in range(model.periods) for name in controls.names]
        if missing := [key for key in wanted if rows.get(key, {}).get("setting") is None]:
            raise InputError(
                f"{folder}: schedule.arrow has no setting for {missing[0][1]} in period "
                f"{missing[0][0]}."
            )
        self.shown, self.positions = (
            np.array([rows[key][name] for key in wanted], np.float64).reshape(model.periods, -1)
            for name in ("setting", "position")
        )
        tabulated = np.array([bool(control.labels) for control in controls.each])[
            controls.of_column
        ]
        self.settings = np.where(
            tabulated, self.positions - controls.first_position[controls.of_column], self.shown
        )
