import numpy as np
import pytest

import distopt
from distopt import Scores, Space
from distopt.algorithms.mapping import mapping
from distopt.algorithms.mvmo import MVMO
from distopt.algorithms.mvmo_sh import MVMOSH
from distopt.core.algorithm import AlgorithmChoice


def evolve(generations, form=MVMO, **options):
    """The swarm after some generations on a bowl, and its next offspring."""
    if form is MVMO:
        options = {"independent_share": 0.3, "archive_size": 5} | options
    instance = AlgorithmChoice(form, options).begin(
        Space([0] * 12, 1), 4000, np.random.default_rng(1), None
    )
    for _ in range(generations):
        candidates = instance.ask()
        instance.tell(Scores(((candidates - 0.3) ** 2).sum(axis=1), np.zeros(len(candidates))))
    return instance.algorithm, instance.ask()


def test_the_mapping_keeps_the_ends_and_gathers_around_the_mean():
    draws = np.linspace(0, 1, 101)
    curve = np.array([mapping(draw, 0.7, 30.0, 10.0) for draw in draws])
    assert curve[[0, -1]] == pytest.approx([0, 1])
    assert (np.diff(curve) > 0).all()
    assert curve[50] == pytest.approx(0.7 * (1 - np.exp(-15)) + 0.3 * np.exp(-5), abs=1e-4)
    assert [mapping(draw, 0.7, 0.0, 0.0) for draw in draws] == pytest.approx(draws)


def test_particles_breed_from_their_own_best_and_then_from_the_swarms():
    swarm, offspring = evolve(10, first_mutations=3)
    assert (offspring != swarm.archives[:, 0]).sum(axis=1).max() == 3
    assert (offspring != swarm.archives[swarm.best, 0]).sum(axis=1).max() == 12
    swarm, offspring = evolve(40, first_mutations=3)
    assert (offspring != swarm.archives[swarm.best, 0]).sum(axis=1).max() == 3


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_share_of_the_children_mutate_neighbouring_variables(share):
    side_by_side = []
    for generations in range(1, 9):
        swarm, offspring = evolve(generations, neighbour_share=share)
        mutated = offspring != swarm.archives[:, 0]
        blocks = (mutated & ~np.roll(mutated, 1, axis=1)).sum(axis=1)
        side_by_side += (blocks == 1)[mutated.sum(axis=1) > 2].tolist()
    assert np.mean(side_by_side) == pytest.approx(share, abs=0 if share == 1 else 0.12)


def test_every_archive_is_sorted_and_holds_its_own_scores():
    swarm, _ = evolve(20)
    objective = swarm.archive_scores[..., 0]
    assert (np.diff(objective, axis=1) > 0).all()
    assert objective == pytest.approx(((swarm.archives - 0.3) ** 2).sum(axis=2))
    assert objective[swarm.best, 0] == objective.min()


@pytest.mark.parametrize(
    ("distance", "generations", "left"), [(0, 40, 40), (1, 20, 40), (1, 31, 1)]
)
def test_near_particles_are_discarded_after_the_independent_steps(distance, generations, left):
    assert evolve(generations, discard_distance=distance)[0].notes() == {"particles": left}


def test_good_particles_breed_from_their_own_best_and_bad_ones_from_three_good():
    swarm, offspring = evolve(20, MVMOSH, first_mutations=2)
    good = np.argsort(swarm.archive_scores[:, 0, 0])[:13]  # 20 (0.7 - 0.1 x 0.5)
    assert swarm.good_particles().tolist() == good.tolist()
    changed = (offspring != swarm.archives[:, 0]).sum(axis=1)
    assert changed[good].max() <= 2 < np.delete(changed, good).min()


def test_the_crossover_steps_from_a_good_particle_along_best_minus_last_good():
    swarm, _ = evolve(100, MVMOSH)  # half the budget, so shift = 0.376
    swarm.archives[:3, 0] = [[0.6], [0.5], [0.5]]
    swarm.archives[1, 0, 0] = 0.95
    children = swarm.multi_parent_crossover(np.arange(3), 500)
    beta = (children[:, 1:] - 0.5) / 0.1
    assert [beta.min(), beta.max()] == pytest.approx([-0.7525, 1.2475], abs=0.01)
    assert 0.99 < children[:, 0].max() < 1


@pytest.mark.parametrize("form", ["mvmo", "mvmo-sh"])
def test_mvmo_meets_a_wind_plants_reactive_set_point(form):
    arguments = {"algorithm": form, "coding": "plain", "evaluations": 10_000}
    assert all(distopt.run("wind-plant", scenario=n, **arguments).feasible for n in (20, 70))
