"""Training, on data whose true law is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import FIXTURES, fibre, pulled, relative
from scipy.optimize import brentq

import femad

TRUTH = femad.WhiteBoxCANN(weights=[0.2, 0, 0.01, 0, 0.04, 0, 0, 0], rates=np.zeros(4))
MESH = femad.box((10, 10, 1), (5, 5, 1), mirror=True)
BC = pulled(MESH, [3.0, 6.0, 9.0])
POINTS = np.random.default_rng(0).uniform(0, 10, (150, 2))
STRETCHES = np.linspace(1, 2.5, 16)
MODES = ("uniaxial", "pure-shear", "equibiaxial")


class Width(femad.AbstractObservation):
    """A user's own observation: the change of width at mid-height."""

    name = "width"

    def predict(self, state):
        return state.displacement[32, 0] - state.displacement[2, 0]


def observations(force, displacement, stretch, width):
    return [
        femad.Forces(MESH, "top", force),
        femad.Displacements(MESH, POINTS, displacement),
        femad.Stretches(MESH, POINTS, stretch),
        Width(width),
    ]


@pytest.fixture(scope="module")
def exact():
    blank = observations(np.ones(3), np.ones((3, 150, 2)), np.ones((3, 150)), np.ones(3))
    return femad.predict(TRUTH, femad.Specimen("plate", MESH, BC, blank))["plate"].values


def specimen(exact, noise=0.0, only=range(4)):
    rng = np.random.default_rng(1)
    noisy = (
        values * rng.normal(1, noise * (index in only), values.shape)
        for index, values in enumerate(exact)
    )
    return femad.Specimen("plate", MESH, BC, observations(*noisy))


def curves(law=TRUTH, modes=MODES, noise=0.0, seed=0, **options):
    rng = np.random.default_rng(seed)
    return [
        femad.Curve(
            mode,
            mode,
            STRETCHES,
            femad.nominal_stress(law, mode, STRETCHES) + rng.normal(0, noise, 16),
            **options,
        )
        for mode in modes
    ]


def test_a_mixed_fit_finds_the_true_terms(exact):
    result = femad.fit(femad.WhiteBoxCANN(50.0), [specimen(exact), *curves(modes=["equibiaxial"])])
    assert result.converged and result.iterations <= 15
    np.testing.assert_allclose(result.model.weights, TRUTH.weights, rtol=1e-4)
    assert [candidate.size for candidate in result.candidates if candidate.chosen] == [3]
    assert max(result.predictions["plate"].errors.values()) < 1e-5


def test_lost_points_and_outliers(exact):
    displacement = exact[1].copy()
    displacement[:, :20], displacement[1:, 20:28] = np.nan, 30.0
    spoilt = specimen([exact[0], displacement, *exact[2:]], 0.001)
    errors = [
        relative(
            femad.fit(
                femad.WhiteBoxCANN(), spoilt, loss=femad.Loss(robust=robust), uncertainty=False
            )
            .predictions["plate"]
            .values[1],
            exact[1],
        )
        for robust in (False, True)
    ]
    assert errors[1] < 5e-4 and errors[1] < errors[0] / 3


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
    own, other = (
        femad.fit(femad.WhiteBoxCANN(), noisy, discover=None, solver=solver)
        for solver in (femad.FiniteElements(), Delegate([]))
    )
    assert other.converged and other.loss == pytest.approx(own.loss, rel=2e-3)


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


def test_version_1_checkpoints_and_studies_still_open():
    from femad.lab.checkpoints import load_checkpoint

    study = femad.read_study(FIXTURES / "study-v1.toml")
    result = study.fit(resume=load_checkpoint(FIXTURES / "checkpoint-v1.npz", study))
    assert result.laws["rubber"].shear_modulus == pytest.approx(0.5, rel=1e-4)


def test_displacements_alone_are_refused(exact):
    with pytest.raises(femad.InputError, match="No force was measured"):
        femad.fit(
            femad.WhiteBoxCANN(), femad.Specimen("plate", MESH, BC, observations(*exact)[1:2])
        )


def test_test_data_changes_nothing_and_is_marked():
    training = curves(modes=["uniaxial"], noise=0.005)
    alone = femad.fit(femad.WhiteBoxCANN(), training)
    both = femad.fit(
        femad.WhiteBoxCANN(), training + curves(femad.NeoHookean(9.0), ["equibiaxial"], role="test")
    )
    assert eqx.tree_equal(alone.model, both.model)
    assert both.trained_range["material"] == pytest.approx(
        {"uniaxial": 2.5, "pure-shear": 1, "equibiaxial": 1}
    )
    assert not both.predictions["uniaxial"].outside(both.trained_range).any()
    assert both.predictions["equibiaxial"].outside(both.trained_range)[1:].all()


def test_the_user_can_choose_the_number_of_terms():
    result = femad.fit(femad.WhiteBoxCANN(), curves(), discover=femad.Discovery(terms=2))
    assert np.count_nonzero(result.model.weights) == 2
    errors = [candidate.error for candidate in result.candidates[:3]]
    assert errors == sorted(errors, reverse=True)


def test_penalties():
    data, options = curves(noise=0.01), {"discover": None, "uncertainty": False}
    plain, lasso = (
        femad.fit(femad.WhiteBoxCANN(), data, loss=femad.Loss(l1=strength), **options).model
        for strength in (0.0, 0.3)
    )
    assert np.count_nonzero(lasso.weights) < np.count_nonzero(plain.weights)
    # (mu - 2)^2 / 8 + l2 (mu / 2)^2 is least at mu = 2 / (1 + 2 l2).
    ridge = femad.fit(
        femad.NeoHookean(1.0), curves(femad.NeoHookean(2.0), ["uniaxial"]), loss=femad.Loss(l2=0.1)
    )
    assert ridge.model.mu == pytest.approx(2 / 1.2, rel=1e-4)


def test_stated_noise_gives_the_textbook_interval():
    shape = STRETCHES - STRETCHES**-2
    curve = femad.Curve(
        "a", "uniaxial", STRETCHES, 0.5 * shape + 1e-4 * (-1) ** np.arange(16), noise=0.02
    )
    low, high = femad.fit(femad.NeoHookean(1.0), curve).uncertainty.parameters["material"]["mu"]
    assert (high - low) / 2 == pytest.approx(1.96 * 0.02 / np.linalg.norm(shape), rel=0.01)


def test_a_pruned_term_is_not_known_to_be_zero():
    result = femad.fit(
        femad.WhiteBoxCANN(), curves(femad.NeoHookean(0.5), ["uniaxial"], noise=0.01)
    )
    assert (
        result.model.weights[6] == 0
        and result.uncertainty.parameters["material"]["weights[6]"][1] > 1e-3
    )
    widths = [
        np.ptp(result.uncertainty.stress_band(mode, 2.0)) for mode in ("uniaxial", "equibiaxial")
    ]
    assert widths[1] > 20 * widths[0]
    assert (
        "second invariant" in result.uncertainty.findings[1]
        and "the equibiaxial one" in result.uncertainty.findings[2]
    )


@pytest.mark.slow
def test_a_network_distils_into_its_formula():
    network = femad.fit(
        femad.GreyBoxCANN(key=jax.random.key(0)), curves(femad.MooneyRivlin(0.2, 0.05))
    )
    formula = femad.distil(
        network.model, femad.WhiteBoxCANN(), network.trained_range["material"]
    ).model
    np.testing.assert_allclose(formula.weights, [0.2, 0, 0, 0, 0.05, 0, 0, 0], atol=1e-3)


def test_a_users_law_is_trained_and_a_frozen_one_is_not():
    start = eqx.tree_at(lambda old: old.stiffness, fibre(), jnp.array(0.1))
    result = femad.fit(
        {"tendon": start, "known": TRUTH},
        curves(fibre(), MODES[:2], material="tendon"),
        frozen=["known"],
    )
    assert result.laws["tendon"].stiffness == pytest.approx(0.7, rel=1e-5)
    assert eqx.tree_equal(
        (result.laws["known"], result.laws["tendon"].direction), (TRUTH, start.direction)
    )


def test_a_real_failure_under_grad_can_be_caught():
    rest = femad.State(0 * MESH.points, jnp.zeros(25), 0 * MESH.points)
    with pytest.raises(femad.SolveError, match="did not converge"):
        jax.grad(
            lambda law: femad.FiniteElements().solve(MESH, law, pulled(MESH, -12.0), rest)[1][0]
        )(TRUTH)


def test_discovery_prefers_a_law_that_does_not_explode():
    wild = femad.WhiteBoxCANN(weights=[0.2, 0, 0, 0, 0, 0, 0, 2e-3], rates=[0, 0, 0, 0.6])
    law = femad.fit(femad.WhiteBoxCANN(), curves(wild, ["uniaxial"], noise=0.005)).model
    assert femad.nominal_stress(wild, "equibiaxial", 2.5) > 1e80
    assert femad.nominal_stress(law, "equibiaxial", 2.5) < 1e4


def test_compressible_phases_are_found_in_a_few_steps():
    mesh = MESH.with_phases(np.where(np.arange(25) // 5 == 2, "stiff", "soft"))

    def plate(force, displacement):
        seen = [femad.Forces(mesh, "top", force), femad.Displacements(mesh, POINTS, displacement)]
        return femad.Specimen("plate", mesh, BC, seen)

    def laws(**moduli):
        return {name: femad.NeoHookean(mu, bulk_modulus=20.0) for name, mu in moduli.items()}

    blank = plate(np.ones(3), np.ones((3, 150, 2)))
    measured = femad.predict(laws(soft=0.2, stiff=2.0), blank)["plate"].values
    result = femad.fit(laws(soft=1.0, stiff=1.0), plate(*measured), uncertainty=False)
    assert [result.model[name].mu for name in ("soft", "stiff")] == pytest.approx(
        [0.2, 2.0], rel=1e-4
    )
    first, second = (sum(losses.values()) for losses in result.history[:2])
    assert result.converged and second < first / 2


class Families(femad.AbstractLaw):
    """A matrix, and five families of fibres with two moduli each."""

    mu: jax.Array
    stiffness: jax.Array
    moduli = ("mu", "stiffness")

    def energy(self, F):
        angles = np.radians([5, 35, 70, 100, 140])
        along = jnp.sum((F @ np.array([np.cos(angles), np.sin(angles), 0 * angles])) ** 2, axis=0)
        strains = jnp.stack([(along - 1) ** 2, (along - 1) ** 4])
        return self.mu / 2 * (jnp.sum(F**2) - 3) + jnp.sum(self.stiffness * strains)


def measured_with(law, bc=BC, **options):
    def plate(force, displacement):
        seen = [femad.Forces(MESH, "top", force), femad.Displacements(MESH, POINTS, displacement)]
        return femad.Specimen("plate", MESH, bc, seen, **options)

    steps = len(bc.displacement)
    return plate(
        *femad.predict(law, plate(np.ones(steps), np.ones((steps, 150, 2))))["plate"].values
    )


def test_eleven_parameters_are_all_found():
    truth = Families(
        jnp.array(0.4), jnp.asarray(np.random.default_rng(0).uniform(0.01, 0.06, (2, 5)))
    )
    result = femad.fit(Families(jnp.array(1.0), jnp.full((2, 5), 0.05)), measured_with(truth))
    assert result.converged
    np.testing.assert_allclose(result.model.stiffness, truth.stiffness, rtol=1e-3)
    assert result.model.mu == pytest.approx(0.4, rel=1e-3)
    assert len(result.uncertainty.parameters["material"]) == 11


def test_a_rank_that_is_too_low_does_not_pass_for_convergence(monkeypatch):
    monkeypatch.setattr("femad.learn.optimise.linearise.FAINTEST", 0.3)
    truth = Families(
        jnp.array(0.4), jnp.asarray(np.random.default_rng(0).uniform(0.01, 0.06, (2, 5)))
    )
    start = Families(jnp.array(1.0), jnp.full((2, 5), 0.05))
    result = femad.fit(start, measured_with(truth), uncertainty=False)
    assert not result.converged or result.loss < 1e-9


class KnownFibre(type(fibre())):
    constants = ("direction", "stiffness")


def test_a_modulus_may_be_constant():
    truth = KnownFibre(jnp.array(0.4), jnp.array(0.1), jnp.array([0.0, 1.0, 0.0]))
    start = eqx.tree_at(lambda law: law.mu, truth, jnp.array(2.0))
    assert femad.fit(start, measured_with(truth), uncertainty=False).model.mu == pytest.approx(
        0.4, rel=1e-5
    )


def test_every_force_counts(exact):
    seen = [
        femad.Forces(MESH, "top", exact[0]),
        femad.Forces(MESH, "bottom", 100 * exact[0], direction=(0, -1, 0), weight=1e-9),
    ]
    result = femad.fit(femad.WhiteBoxCANN(), femad.Specimen("plate", MESH, BC, seen), discover=None)
    assert result.predictions["plate"].errors["force"] == pytest.approx(0.99, rel=1e-3)
    assert list(result.uncertainty.forces) == ["plate", "plate: force 2"]
    assert {"force/plate", "force/plate: force 2"} <= femad.figures(result).keys()
    assert result.verdict.grade == "poor"


class Steepest(femad.AbstractOptimiser):
    def init(self, problem, start):
        return {"rate": np.array(2.0)}

    def step(self, problem, current, memory):
        gradient = problem.gradient(current)
        moved = problem.evaluate(current.values - memory["rate"] * gradient, current)
        return femad.Iterate(moved, memory, converged=np.abs(gradient).max() < 1e-7)


def test_an_optimiser_is_one_small_class():
    plate = measured_with(femad.NeoHookean(2.0))
    result = femad.fit(
        femad.NeoHookean(1.0), plate, optimiser=Steepest(), rescale=False, uncertainty=False
    )
    assert result.converged and result.model.mu == pytest.approx(2.0, rel=1e-5)


@pytest.mark.parametrize("angle", [20, 125])
@pytest.mark.slow
def test_fibres_are_found_from_any_start(angle):
    truth = femad.Reinforced(femad.NeoHookean(0.2), [angle], weights=[[0.1, 0, 0, 0]])
    both_ways = (
        BC
        | femad.prescribe(MESH, "left", x=0.0)
        | femad.prescribe(MESH, "right", x=[1.0, 2.0, 3.0])
    )
    result = femad.fit(
        femad.Reinforced(femad.NeoHookean(1.0), 1),
        measured_with(truth, both_ways),
        uncertainty=False,
    )
    assert abs(float(result.model.directions[0] @ truth.directions[0])) > np.cos(np.radians(0.01))
    np.testing.assert_allclose(result.model.weights, truth.weights, atol=1e-4)


@pytest.mark.parametrize("optimiser", [femad.LevenbergMarquardt(), femad.LBFGS(rtol=1e-9)])
@pytest.mark.slow
def test_relaxation_is_trained_through_the_solve(optimiser):
    truth, time = femad.Relaxing(femad.NeoHookean(0.3), 0.8, 2.0), [1.0, 2.0, 3.0, 5.0, 9.0]
    plate = measured_with(truth, pulled(MESH, [2.0, 4.0, 4.0, 4.0, 4.0]), time=time)
    start = femad.Relaxing(femad.NeoHookean(1.0), 0.3, 1.0)
    found = femad.fit(start, plate, optimiser=optimiser, uncertainty=False).model
    assert [found.shear_modulus, *found.weights, *found.times] == pytest.approx(
        [0.3, 0.8, 2], rel=2e-3
    )


def test_unsupported_relaxation_terms_are_removed():
    time = np.r_[np.linspace(0.1, 1, 10), 1 + np.geomspace(0.1, 60, 25)]
    stretch = np.minimum(1 + time, 2.0)
    stress = femad.nominal_stress(
        femad.Relaxing(femad.NeoHookean(0.3), 0.8, 4.0), "uniaxial", stretch, time=time
    )
    noisy = stress + np.random.default_rng(0).normal(0, 0.002, len(time))
    start = femad.Relaxing(femad.WhiteBoxCANN(), [0.1] * 3, [1.0, 10.0, 100.0])
    found = femad.fit(start, femad.Curve("hold", "uniaxial", stretch, noisy, time=time)).model
    assert np.asarray(found.times)[np.asarray(found.weights) > 0] == pytest.approx([4.0], rel=0.05)
    with pytest.raises(femad.InputError, match="depends on time"):
        femad.fit(start, femad.Curve("hold", "uniaxial", stretch, noisy))


@pytest.mark.slow
def test_the_volume_is_learned_from_the_lateral_stretch_or_not_at_all():
    # A neo-Hookean solid in tension: the volume that frees its sides, in closed form.
    J = np.linspace(1.0, 1.12, 14)[1:]
    shape = np.array(
        [brentq(lambda s, J=J: 0.5 * (s**2 - 1 / s) / 3 - 4 * J * (J - 1), 1, 9) for J in J]
    )
    stretch, lateral = shape * np.cbrt(J), np.cbrt(J) / np.sqrt(shape)
    stress = 0.5 * (shape**2 - 1 / shape) / stretch
    start = femad.Compressible(femad.NeoHookean(1.0))
    found = femad.fit(start, femad.Curve("a", "uniaxial", stretch, stress, lateral=lateral)).model
    assert (found.bulk, found.shear_modulus) == pytest.approx((4.0, 0.5), rel=1e-3)
    blind = femad.fit(start, curves(femad.NeoHookean(0.5), ["uniaxial"], noise=0.005))
    assert any("bulk modulus" in finding for finding in blind.uncertainty.findings)


def test_bands_keep_the_sign_of_the_stress():
    result = femad.fit(femad.WhiteBoxCANN(), curves(femad.NeoHookean(0.5), ["uniaxial"], 0.03))
    assert (result.uncertainty.stress_band("equibiaxial", [1.5, 2.5])[0] >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("buckles", [True, False])
def test_the_library_tells_whether_fibres_bear_compression(buckles):
    truth = femad.Reinforced(
        femad.NeoHookean(0.3), [0], weights=[[0.2, 0, 0, 0]], tension_only=buckles
    )
    curves = []
    for name, strains in {"along": [0.4, 0.1], "across": [-0.2, 0.5]}.items():
        stretch = 1 + np.outer(np.linspace(0, 1, 12), strains)
        curves.append(
            femad.Curve(name, "biaxial", stretch, femad.nominal_stress(truth, "biaxial", stretch))
        )
    law = femad.fit(femad.Reinforced(femad.LibraryCANN(), [0]), curves, uncertainty=False).model
    found = [law.weights[0, 0], law.struts[0]]
    np.testing.assert_allclose(found, [0.2 * buckles, 0.2 * (not buckles)], rtol=1e-3)
