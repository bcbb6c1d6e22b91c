"""The optimal power flow with stepped taps and banks, for one period (Lin, Ho and Lin 2004)."""

from dataclasses import replace

import numpy as np

from distopt.core.arrays import Floats
from distopt.core.pool import Pool
from distopt.core.search import Findings
from distopt.problems.dispatch.assessment import describe_day
from distopt.problems.dispatch.model import DayModel
from distopt.problems.exact import ExactProblem


class DiscreteOpf(ExactProblem):
    kind = "opf"

    def __init__(self, model: DayModel) -> None:
        super().__init__(model, np.full(1, model.period_hours))
        self.choices = self.space

    def complete(
        self, choices: Floats, rng: np.random.Generator, pool: Pool
    ) -> tuple[Floats, Floats]:
        return choices, choices

    def describe(self, candidate: Floats) -> Findings:
        model, (day, (solution,)) = self.model, self.operation(candidate)
        if not model.weights.cost or not np.isfinite(solution.merit):
            return describe_day(model, day)
        network = model.grid.network
        generation = (
            network.generation(solution.dispatch[None]) + 1j * model.loading.generation.imag
        )
        findings = describe_day(
            replace(model, loading=model.loading._replace(generation=generation)), day
        )
        findings.summary |= {
            "objective": solution.objective * model.period_hours,
            # Active power and angle limits are the OPF's alone to check.
            "feasible": findings.summary["feasible"] and solution.feasible,
        }
        megawatts = solution.dispatch * network.base_mva
        findings.tables["generation"] = {"bus": network.generators.number, "mw": megawatts}
        return findings
