"""Each optimiser, with failed solves, other solvers and checkpoints."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fitting import MESH, MODES, STRETCHES, TRUTH, curves, measured_with, specimen
from helpers import FIXTURES, pulled

import femad
from femad.lab.checkpoints import load_checkpoint


@pytest.mark.slow
def test_algorithm_1_reaches_the_defaults_loss(exact):
    noisy, options = specimen(exact, 0.02, only=(1, 2)), {"discover": None, "uncertainty": False}
    default = femad.fit(femad.WhiteBoxCANN(), noisy, **options)
    paper = femad.fit(femad.WhiteBoxCANN(), noisy, optimiser=femad.Adam(epochs=150), **options)
    assert (
        paper.history[0] == default.history[0]
        and sum(paper.history[0].values()) > 1.5 * default.loss
    )
    assert paper.loss == pytest.approx(default.loss, rel=0.1)


def test_adam_is_algorithm_1():
    """Two updates an epoch, by a loop written from the paper."""
    data = curves(femad.NeoHookean(2.0), MODES[:2])
    raw, first, second, count = np.log(np.expm1(1.0)), 0.0, 0.0, 0
    for rate in (0.01, 0.03, 0.05, 0.03, 0.01):
        for _ in data:
            gradient = (np.logaddexp(raw, 0) - 2) / 4 / (1 + np.exp(-raw))
            count = count + 1
            first = 0.9 * first + 0.1 * gradient
            second = 0.999 * second + 0.001 * gradient**2
            raw -= rate * first / (1 - 0.9**count) / (np.sqrt(second / (1 - 0.999**count)) + 1e-8)
    adam = femad.Adam(epochs=5, base_rate=0.01, peak_rate=0.05, step_size=2)
    result = femad.fit(femad.NeoHookean(1.0), data, optimiser=adam, rescale=False)
    assert result.model.mu == pytest.approx(np.logaddexp(raw, 0), rel=1e-9)
    assert not result.converged


@pytest.mark.parametrize(
    "optimiser", [[femad.Adam(epochs=20), femad.LBFGS()], optax.adabelief(0.05)]
)
def test_gradient_optimisers(optimiser):
    result = femad.fit(
        femad.MooneyRivlin(1.0, 1.0), curves(femad.MooneyRivlin(0.2, 0.05)), optimiser=optimiser
    )
    assert (result.model.c10, result.model.c01) == pytest.approx((0.2, 0.05), rel=2e-3)


def test_adam_keeps_materials_apart_that_are_not_listed_alphabetically():
    truth = {"soft": femad.NeoHookean(0.5), "hard": femad.NeoHookean(2.0)}
    data = [
        femad.Curve(name, "uniaxial", STRETCHES, curves(law)[0].stress, material=name)
        for name, law in truth.items()
    ]
    start = {"soft": femad.NeoHookean(0.6), "hard": femad.NeoHookean(1.8)}
    result = femad.fit(start, data, optimiser=optax.adam(0.02), rescale=False, uncertainty=False)
    assert [float(law.mu) for law in result.laws.values()] == pytest.approx([0.5, 2.0], rel=1e-3)


class Delegate(femad.AbstractForwardSolver):
    """Another solver with only `solve`, which fails at some calls."""

    calls: list = eqx.field(static=True)
    fails: range = range(0)

    def solve(self, mesh, model, bc, guess):
        self.calls.append(None)
        if len(self.calls) in self.fails:
            raise femad.SolveError("on purpose")
        return femad.FiniteElements().solve(mesh, model, bc, guess)


def test_any_forward_solver_will_do(exact):
    noisy = specimen(exact, 0.01)
    builtin, other = (
        femad.fit(femad.WhiteBoxCANN(), noisy, discover=None, solver=solver)
        for solver in (femad.FiniteElements(), Delegate([]))
    )
    assert other.converged and other.loss == pytest.approx(builtin.loss, rel=2e-3)


@pytest.mark.parametrize(
    ("optimiser", "fails"),
    [
        *((femad.LevenbergMarquardt(), range(call, call + 1)) for call in (4, 5, 21, 46, 52, 60)),
        (femad.LevenbergMarquardt(), range(10, 16)),
        (femad.Adam(epochs=60), range(6, 60, 7)),
    ],
)
def test_a_failed_solve_does_not_end_the_run(exact, optimiser, fails):
    solver = Delegate([], fails)
    result = femad.fit(
        femad.WhiteBoxCANN(),
        specimen(exact, 0.001),
        optimiser=optimiser,
        solver=solver,
        discover=None,
        uncertainty=False,
    )
    assert len(solver.calls) > fails[-1] and result.loss < sum(result.history[0].values()) / 2


@pytest.mark.parametrize(
    "optimiser", [femad.LevenbergMarquardt(), [femad.Adam(epochs=2), femad.LBFGS(max_iterations=3)]]
)
@pytest.mark.slow
def test_resuming_gives_the_same_bits(exact, optimiser):
    noisy, seen = specimen(exact, 0.01), []
    whole = femad.fit(
        femad.WhiteBoxCANN(), noisy, optimiser=optimiser, callback=seen.append, uncertainty=False
    )
    for progress in seen[:3]:
        if progress.checkpoint is not None:
            again = femad.fit(
                femad.WhiteBoxCANN(),
                noisy,
                optimiser=optimiser,
                resume=progress.checkpoint,
                uncertainty=False,
            )
            assert eqx.tree_equal(again.model, whole.model) and again.history == whole.history
    with pytest.raises(femad.InputError, match="other data"):
        femad.fit(femad.WhiteBoxCANN(), specimen(exact, 0.02), resume=seen[0].checkpoint)


@pytest.mark.parametrize("release", ["", "-4de3304", "-232d466"])
def test_version_1_checkpoints_and_studies_still_open(release):
    study, reports = femad.read_study(FIXTURES / "study-v1.toml"), []
    saved = load_checkpoint(FIXTURES / f"checkpoint-v1{release}.npz", study)
    stored = json.loads(str(saved["history"]))
    # A fit that ignored the checkpoint would start its history, and its count, afresh.
    marked = [stored[0], *[stored[0]] * 40, *stored[1:]]
    result = study.fit(resume=saved | {"history": json.dumps(marked)}, callback=reports.append)
    assert result.laws["rubber"].shear_modulus == pytest.approx(0.5, rel=1e-4)
    assert result.history[: len(marked) - 1] == marked[:-1]
    assert reports and reports[0].iteration == len(marked)


def test_a_checkpoint_from_another_starting_guess_resumes_on_the_same_data_only(exact):
    """Release 232d466 began a large fit on a few load steps, so its first losses are others."""
    plate, reports = specimen(exact, 0.01), []
    options = {"discover": None, "uncertainty": False}
    whole = femad.fit(femad.WhiteBoxCANN(), plate, callback=reports.append, **options)
    first, *later = json.loads(str(reports[0].checkpoint["history"]))
    history = [{label: loss / 7 for label, loss in first.items()}, *later]
    saved = reports[0].checkpoint | {"history": json.dumps(history)}
    resumed = femad.fit(femad.WhiteBoxCANN(), plate, resume=saved, **options)
    assert resumed.history[0] == history[0] and eqx.tree_equal(resumed.model, whole.model)
    with pytest.raises(femad.InputError, match="other data"):
        femad.fit(femad.WhiteBoxCANN(), specimen(exact, 0.011), resume=saved, **options)
    with pytest.raises(femad.InputError, match="other data or laws"):
        femad.fit(femad.WhiteBoxCANN(), plate, fixed=["weights[0]"], resume=saved, **options)


def test_a_rehearsed_checkpoint_resumes_in_the_middle_of_adam():
    data, reports = curves(noise=0.01), []
    stages = [femad.LevenbergMarquardt(max_iterations=1), femad.Adam(epochs=4, peak_rate=0.01)]
    options = {"optimiser": stages, "uncertainty": False}
    whole = femad.fit(femad.MooneyRivlin(1.0, 1.0), data, callback=reports.append, **options)
    first, *later = json.loads(str(reports[2].checkpoint["history"]))
    history = json.dumps([{label: loss / 7 for label, loss in first.items()}, *later])
    saved = reports[2].checkpoint | {"history": history}
    with pytest.raises(femad.InputError, match="other data"):
        femad.fit(femad.MooneyRivlin(1.0, 1.0), data, resume=saved, **options)
    del saved["rehearsed"]  # Release 232d466 didn't write this.
    resumed = femad.fit(femad.MooneyRivlin(1.0, 1.0), data, resume=saved, **options)
    assert eqx.tree_equal(resumed.model, whole.model)


class Counting(femad.LevenbergMarquardt):
    steps: list = eqx.field(default_factory=list, static=True)

    def step(self, problem, current, memory):
        self.steps.append(None)
        return super().step(problem, current, memory)


class CountingAdam(femad.Adam):
    steps: list = eqx.field(default_factory=list, static=True)

    def step(self, problem, current, memory):
        self.steps.append(None)
        return super().step(problem, current, memory)


def test_a_subclass_of_an_optimiser_takes_every_step(exact):
    optimiser = Counting()
    result = femad.fit(
        femad.WhiteBoxCANN(), specimen(exact, 0.001), optimiser=optimiser, uncertainty=False
    )
    assert any(candidate.chosen for candidate in result.candidates)
    assert len(optimiser.steps) == result.iterations

    adam, law = CountingAdam(epochs=5), femad.MooneyRivlin(1.0, 1.0)
    own, plain = (femad.fit(law, curves(), optimiser=each) for each in (adam, femad.Adam(epochs=5)))
    assert len(adam.steps) == 5 and own.history == plain.history


def test_a_real_failure_under_grad_can_be_caught():
    rest = femad.State(0 * MESH.points, jnp.zeros(25), 0 * MESH.points)
    with pytest.raises(femad.SolveError, match="did not converge"):
        jax.grad(
            lambda law: femad.FiniteElements().solve(MESH, law, pulled(MESH, -12.0), rest)[1][0]
        )(TRUTH)


class Steepest(femad.AbstractOptimiser):
    def init(self, problem, start):
        return {"rate": np.array(2.0)}

    def step(self, problem, current, memory):
        gradient = problem.gradient(current)
        moved = problem.evaluate(current.values - memory["rate"] * gradient, current)
        return femad.Iterate(moved, memory, converged=np.abs(gradient).max() < 1e-7)


@pytest.mark.slow
def test_an_optimiser_is_one_small_class():
    plate = measured_with(femad.NeoHookean(2.0))
    result = femad.fit(
        femad.NeoHookean(1.0), plate, optimiser=Steepest(), rescale=False, uncertainty=False
    )
    assert result.converged and result.model.mu == pytest.approx(2.0, rel=1e-5)


DORMANT = {
    "a weight of zero": (femad.MooneyRivlin(1.0, 0.0), femad.MooneyRivlin(0.2, 0.05)),
    "a tiny shape": (femad.Demiray(1.0, 1e-7), femad.Demiray(0.3, 0.2)),
    "a huge shape": (femad.Gent(1.0, 1e7), femad.Gent(0.3, 20.0)),
    "a huge shape that acts by its square": (
        femad.ArrudaBoyce(1.0, 1e4),
        femad.ArrudaBoyce(0.3, 2.0),
    ),
}


@pytest.mark.parametrize("case", DORMANT)
@pytest.mark.parametrize("optimiser", [femad.LevenbergMarquardt(), femad.LBFGS()])
def test_a_parameter_that_starts_without_effect_is_still_found(optimiser, case):
    start, truth = DORMANT[case]
    result = femad.fit(start, curves(truth, MODES[:1]), optimiser=optimiser, uncertainty=False)
    assert result.converged
    np.testing.assert_allclose(jax.tree.leaves(result.model), jax.tree.leaves(truth), rtol=1e-3)


class Complacent(femad.AbstractOptimiser):
    def init(self, problem, start):
        return {}

    def step(self, problem, current, memory):
        return femad.Iterate(current, memory, converged=True)


@pytest.mark.parametrize("optimiser", [femad.Adam(), optax.adam(0.05), Complacent()])
def test_an_optimiser_that_has_only_stalled_has_not_converged(optimiser):
    start, truth = DORMANT["a huge shape that acts by its square"]
    result = femad.fit(start, curves(truth, MODES[:1]), optimiser=optimiser, uncertainty=False)
    assert result.model.locking > 100 and not result.converged
    at_minimum = femad.fit(start, curves(truth, MODES[:1], noise=0.01)).model
    data = curves(truth, MODES[:1], noise=0.01)
    assert femad.fit(at_minimum, data, optimiser=optimiser, rescale=False).converged


@pytest.mark.parametrize("optimiser", [femad.LevenbergMarquardt(), femad.LBFGS()])
@pytest.mark.parametrize("alpha", [-3.0, 3.0])
def test_ogdens_exponent_does_not_depend_on_its_first_sign(optimiser, alpha):
    data = curves(femad.Ogden([0.3], [alpha]), MODES[1:])
    for first in (2.0, -2.0):
        result = femad.fit(femad.Ogden([1.0], [first]), data, optimiser=optimiser)
        assert [*result.model.mu, *result.model.alpha] == pytest.approx([0.3, alpha], rel=1e-3)
        assert result.verdict.grade == "good"


@pytest.mark.parametrize("first", [2.0, -2.0])
def test_ogdens_exponent_leaves_the_wrong_valley_of_a_short_pull(first):
    stretch = np.linspace(1.02, 1.55, 30)
    stress = femad.nominal_stress(femad.Ogden([0.3], [-6.0]), "uniaxial", stretch)
    result = femad.fit(femad.Ogden([1.0], [first]), femad.Curve("a", "uniaxial", stretch, stress))
    assert result.model.alpha[0] == pytest.approx(-6, rel=1e-3)


def test_ogdens_terms_keep_their_order():
    truth = femad.Ogden([0.36, 4e-4, 0.01], [1.8, 7.0, -2.3])
    result = femad.fit(femad.Ogden([0.1] * 3, [1.5, 4.0, -2.0]), curves(truth), uncertainty=False)
    np.testing.assert_allclose(result.model.alpha, truth.alpha, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-6.0, -3.0, 2.0])
def test_ogdens_exponent_finds_its_sign_on_a_plate(alpha):
    filmed = measured_with(femad.Ogden([0.3], [alpha]))
    unfilmed = femad.Specimen("plate", filmed.mesh, filmed.bc, filmed.observations[:1])
    for plate in (filmed, unfilmed):
        for first in (2.0, -2.0):
            result = femad.fit(femad.Ogden([1.0], [first]), plate, uncertainty=False)
            assert result.model.alpha[0] == pytest.approx(alpha, rel=1e-3)
