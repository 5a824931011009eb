"""Against MJX's own solver at convergence, and against finite differences."""

import functools
import subprocess
import sys
import types
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax.experimental import checkify

import wlcp_jax as wlcp

mujoco = pytest.importorskip("mujoco")
mjx = pytest.importorskip("mujoco.mjx")
robots = pytest.importorskip("robots")
ours = pytest.importorskip("wlcp_jax.mjx")

slow = pytest.mark.slow

SLIDER = """<mujoco><option timestep="0.004" {option}/><worldbody>
  <geom type="plane" size="5 5 1"/>
  <body name="ball" pos="0 0 0.11"><joint name="x" type="slide" axis="1 0 0" frictionloss="0.3"/>
    <joint name="z" type="slide"/><geom size="0.1" friction="0.4" margin="{margin}"/></body>
  <body pos="0 1 1"><joint name="arm" axis="0 1 0" range="-3 3" frictionloss="0.05" damping="0.1"/>
    <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.03" contype="0" conaffinity="0"/></body>
  <body pos="0 2 1"><joint name="twin" axis="0 1 0"/>
    <geom type="capsule" fromto="0 0 0 0.2 0 0" size="0.03" contype="0" conaffinity="0"/></body>
  </worldbody><equality><joint joint1="arm" joint2="twin"/></equality>
  <actuator><motor joint="x" gear="20"/><motor joint="arm"/></actuator></mujoco>"""

LINKAGE = """<mujoco><option integrator="implicitfast" jacobian="sparse"/><worldbody>
  <geom type="plane" size="5 5 1"/>
  <body name="a" pos="0 0 0.1"><freejoint/><geom size="0.1" condim="1"/></body>
  <body name="b" pos="0.3 0 0.1"><freejoint/><geom size="0.1" condim="6"/></body>
  </worldbody><equality><connect body1="a" body2="b" anchor="0.15 0 0.1"/></equality>
  <keyframe><key qvel="1 0.5 0 0 0 3 0 -1 0.5 2 0 0"/></keyframe></mujoco>"""

ELLIPTIC = """<mujoco><option cone="elliptic" impratio="10"/><default><geom size="0.1"/></default><worldbody>
  <geom type="plane" size="5 5 1" condim="1"/>
  <body pos="0 0 0.1"><freejoint/><geom condim="1" contype="0"/></body>
  <body pos="0 1 0.1"><freejoint/><geom condim="3" contype="0" friction="0.3"/></body>
  <body pos="0 2 0.1"><freejoint/><geom condim="4" contype="0" friction="0.3 0.02"/></body>
  <body pos="0 3 0.1"><freejoint/><geom condim="6" contype="0" friction="0.3 0.02 0.01"/></body></worldbody>
  <keyframe><key qvel="1 0 0 0 0 1  1 0.5 0 0 0 3  0 -1 0 2 0 5  1 1 0 3 -2 4"/></keyframe></mujoco>"""

BALL = """<mujoco><worldbody><geom type="plane" size="5 5 1"/>
  <body pos="0 0 0.11"><joint type="slide" axis="1 0 0" frictionloss="0.3"/><joint type="slide"/>
    <geom size="0.1" friction="0.4" margin="0.02"/></body></worldbody></mujoco>"""

HOVERING = """<mujoco><option gravity="0 0 0" cone="{cone}"/><worldbody><geom type="plane" size="5 5 1"/>
  <body pos="0 0 0.1195"><joint type="slide"/><geom size="0.1" mass="1" margin="0.02"/></body>
  </worldbody></mujoco>"""

BOX = """<mujoco><default><geom friction="0.01"/></default><worldbody><geom type="plane" size="5 5 1"/>
  <body pos="0 0 0.0995"><freejoint/><geom type="box" size="0.1 0.1 0.1"/></body></worldbody></mujoco>"""


@pytest.fixture(autouse=True)
def with_the_settings_that_mjx_needs():
    """It promotes ranks and dtypes, and on a GPU its own float32 products would be rounded to TF32."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def slider(option="", margin=0):
    return mujoco.MjModel.from_xml_string(SLIDER.format(option=option, margin=margin))


MODELS = {
    "slider": slider,
    "linkage": lambda: mujoco.MjModel.from_xml_string(LINKAGE),
    **{name: lambda name=name: robots.load(name) for name in robots.ROBOTS},
}


def forces_and_state(data):
    return data._impl.efc_force, data.qfrc_constraint, data.qvel, data.qpos


def step_each(step, placed):
    """Step a batch of states that have been through `fwd_position`, which would only repeat its work."""
    with (
        mock.patch.object(mjx, "fwd_position", lambda _, data: data),
        mock.patch("mujoco.mjx._src.forward.fwd_position", lambda _, data: data),
    ):
        return jax.device_get(jax.jit(jax.vmap(step))(placed))


@functools.cache
def reference(name):
    """A robot, states of it with their kinematics, and the forces and next states that MJX gives in float64.

    The kinematics and collisions take longer to compile than a solver, so both solvers and dtypes share them.
    """
    robot = MODELS[name]()
    model, blank = robots.converged(mjx.put_model(robot), 0.0), mjx.make_data(robot)
    states = robots.motion(robot, 16, np.random.default_rng(0), stride=20)
    placed = jax.jit(jax.vmap(lambda state: mjx.fwd_position(model, blank.replace(**state))))(states)
    known = step_each(lambda data: forces_and_state(mjx.step(model, data)), placed)
    return robot, jax.device_get(placed), known


@slow
@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-3)])
@pytest.mark.parametrize("name", MODELS)
def test_forces_and_next_states_are_those_of_mjx_at_convergence(name, x64, tol):
    robot, placed, known = reference(name)

    def step(data):
        following, solution = ours.step(model, data)
        return solution.converged, forces_and_state(following)

    with jax.enable_x64(x64):  # without which `jit` rounds the states to float32
        model = mjx.put_model(robot)
        solved, found = step_each(step, placed)
    assert solved.all() and found[0].dtype == (np.float64 if x64 else np.float32)
    assert known[0].any(axis=1).sum() >= 8
    for values, expected in zip(found, known, strict=True):  # a body at rest has no size of its own
        np.testing.assert_allclose(values, expected, rtol=0, atol=tol * np.abs(expected).max())


@slow
def test_noslip_iterations_are_ignored_as_the_manual_says():
    def program(option):
        robot = slider(option)
        return (
            jax.jit(lambda data: ours.step(mjx.put_model(robot), data)).lower(mjx.make_data(robot)).as_text()
        )

    assert program('noslip_iterations="5"') == program("")
    assert "`noslip_iterations`" in (Path(__file__).parents[1] / "docs" / "mjx.md").read_text(
        encoding="utf-8"
    )


@slow
def test_a_gradient_through_fifty_steps_with_contact(rng):
    robot = slider(margin=0.02)
    model, blank = mjx.put_model(robot), mjx.make_data(robot)

    @jax.jit
    @jax.value_and_grad
    def loss(parameters, w):
        qpos, qvel, controls, mass = parameters
        heavier = model.replace(body_mass=model.body_mass.at[1].set(mass))

        def advance(data, ctrl):
            data, solution = ours.step(heavier, data.replace(ctrl=ctrl), w)
            return data, jnp.where(solution.converged, solution.x[-4:].sum(), jnp.nan)

        data, forces = jax.lax.scan(advance, blank.replace(qpos=qpos, qvel=qvel), controls)
        return data.qpos.sum() + data.qvel.sum() + 1e-3 * forces.mean()

    point = [np.zeros(4), np.array([1.0, -0.5, 0.3, 0.3]), rng.uniform(-1, 1, (50, 2)), np.float64(4)]
    values = []
    for w in 0.0, 0.1:
        value, gradient = loss(point, w)
        values.append(value)
        for i, part in enumerate(point):
            change = rng.standard_normal(np.shape(part))
            above, below = (
                loss([*point[:i], part + h * change, *point[i + 1 :]], w)[0] for h in (1e-7, -1e-7)
            )
            slope = np.sum(gradient[i] * change)
            assert abs(slope) > 1e-6
            np.testing.assert_allclose(slope, (above - below) / 2e-7, rtol=1e-4, atol=1e-6)
    assert abs(values[0] - values[1]) > 1e-6


@slow
def test_the_float32_gradient_of_a_slippery_box_is_that_of_float64(rng):
    robot = mujoco.MjModel.from_xml_string(BOX)
    velocities, weights = np.float32(1e-3 * rng.standard_normal((40, 6))), np.float32(rng.standard_normal(6))

    def gradients(dtype):
        model, blank = mjx.put_model(robot), mjx.make_data(robot)
        loss = jax.grad(lambda qvel: ours.step(model, blank.replace(qvel=qvel))[0].qvel @ weights)
        return np.asarray(jax.jit(jax.vmap(loss))(velocities.astype(dtype)))

    known = gradients(np.float64)
    with jax.enable_x64(False):
        assert robots.worst(gradients(np.float32), known) < 1e-2


@slow
def test_a_weight_adds_no_jump_at_the_edge_of_the_margin():
    robot = slider(margin=0.02)
    model, blank = mjx.put_model(robot), mjx.make_data(robot)
    depths = np.array([-1e-7, 1e-7, 5e-3])
    states = blank.qpos + np.outer(0.01 - depths, np.arange(4) == 1)
    # It rises too fast for MuJoCo's own force, which jumps there too.
    rising = blank.replace(qvel=jnp.array([0, 1.0, 0, 0]))
    result = jax.jit(jax.vmap(lambda qpos: ours.forward(model, rising.replace(qpos=qpos), 100.0)[1]))(states)
    x, s = result.x[:, -4:], result.s[:, -4:]
    assert result.converged.all() and not x[0].any() and 0 < x[1].max() < 1e-6
    np.testing.assert_allclose(x[2] * s[2], 100)


@slow
@pytest.mark.parametrize("cone", ["pyramidal", "elliptic"])
def test_a_zero_weight_at_a_kink_has_no_derivative_and_harms_no_other(cone):
    robot = mujoco.MjModel.from_xml_string(HOVERING.format(cone=cone))
    model, blank, data = mjx.put_model(robot), mjx.make_data(robot), mujoco.MjData(robot)
    mujoco.mj_forward(robot, data)
    # The first lift gives the unit mass just the acceleration that the contact asks for: `x = s = 0`.
    lifts = data.efc_aref[0] * np.array([1.0, 2.0])

    def acceleration(w, qpos, lift):
        return ours.forward(model, blank.replace(qpos=qpos, qfrc_applied=lift[None]), w)[0].qacc[0]

    slopes = jax.jit(jax.vmap(jax.grad(acceleration, (0, 1, 2)), (None, None, 0)))
    by_w, by_height, by_lift = slopes(0.0, blank.qpos, lifts)
    assert np.isnan(by_w[0]) and np.isfinite(by_height).all()
    np.testing.assert_allclose(by_lift, 1)
    np.testing.assert_allclose(by_w[1], slopes(1e-9, blank.qpos, lifts)[0][1], rtol=1e-6)
    assert by_w[1] > 0


@slow
def test_few_live_rows_and_more_than_there_is_room_for():
    feet = "".join(f'<geom size="0.1" pos="{0.25 * i} 0 0"/>' for i in range(24))
    robot = mujoco.MjModel.from_xml_string(
        f"""<mujoco><worldbody><geom type="plane" size="9 9 1"/><body pos="0 0 0.09">
        <joint type="slide" frictionloss="1"/><joint axis="0 -1 0"/>{feet}</body></worldbody></mujoco>"""
    )
    model, blank = robots.converged(mjx.put_model(robot), 0.0), mjx.make_data(robot)

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def both(qpos, w):
        data = blank.replace(qpos=qpos)
        return ours.forward(model, data, w), mjx.forward(model, data)

    states = np.array([[1, 0], [0, 0.015], [0, 0.009], [0, 0.0045], [0, 0], [np.nan, 0]])
    (found, solution), known = both(states, 0.0)
    live = known._impl.efc_J[:5, 1:].any(axis=2)
    assert live.sum(axis=1).tolist() == [0, 12, 20, 36, 96]
    assert solution.converged.tolist() == [True] * 5 + [False]
    np.testing.assert_allclose(solution.x[:5], known._impl.efc_force[:5], atol=1e-6)
    np.testing.assert_allclose(found.qacc[:5], known.qacc[:5], atol=1e-8)
    assert (solution.s[:5, 1:][~live] == 1).all()
    smoothed = both(states, 0.5)[0][1]
    np.testing.assert_allclose((smoothed.x * smoothed.s)[1:5, 1:5], 0.5)


@slow
def test_a_model_without_constraints():
    robot = mujoco.MjModel.from_xml_string(
        "<mujoco><worldbody><body><joint type='slide'/><geom size='1'/></body></worldbody></mujoco>"
    )
    data, solution = jax.jit(ours.forward)(mjx.put_model(robot), mjx.make_data(robot))
    assert solution.converged and solution.x.shape == (0,)
    np.testing.assert_allclose(data.qacc, [-9.81])

    def acceleration(push):
        return ours.forward(mjx.put_model(robot), data.replace(qfrc_applied=push))[0].qacc[0]

    np.testing.assert_allclose(jax.jit(jax.grad(acceleration))(np.zeros(1)), 1 / robot.body_mass[1])


@slow
def test_a_wheel_on_a_fixed_axle_that_touches_the_floor():
    """Its contact cannot give way, so MuJoCo's forces are near 1e15 and nearly cancel."""
    robot = mujoco.MjModel.from_xml_string(
        """<mujoco><worldbody><geom type="plane" size="5 5 1"/>
        <body pos="0 0 0.099"><joint axis="0 1 0"/><geom size="0.1"/></body></worldbody></mujoco>"""
    )
    step = jax.jit(functools.partial(ours.step, mjx.put_model(robot)))
    for speed in 0.01, 1.0, -30.0:
        known = mujoco.MjData(robot)
        known.qvel[:] = speed
        found, solution = step(mjx.make_data(robot).replace(qvel=jnp.array(known.qvel)))
        mujoco.mj_step(robot, known)
        assert solution.status in (wlcp.Status.INACCURATE, wlcp.Status.STALLED)
        np.testing.assert_allclose(found.qvel, known.qvel, rtol=1e-9)
    # The step is linear in the speed.
    slope = jax.grad(lambda v: step(mjx.make_data(robot).replace(qvel=v))[0].qvel[0])(jnp.array([speed]))
    np.testing.assert_allclose(slope, known.qvel / speed, rtol=1e-9)


def touching():
    """A small model, in the dtype of the moment, and a state in which its contact has a force."""
    robot = mujoco.MjModel.from_xml_string(BALL)
    return mjx.put_model(robot), mjx.make_data(robot).replace(qvel=jnp.array([1, -0.5]))


@slow
def test_a_float64_step_in_a_float32_program():
    """MJX's own derivatives must be taken within the `with`, and those of the constraint solve need not."""
    model, data = touching()
    ready = jax.jit(mjx.forward)(model, data)

    def in_float64(f, w):
        with jax.enable_x64():
            return jnp.float32(jnp.array(f(jnp.float64(w))))

    step = jax.value_and_grad(lambda w: ours.step(model, data, w)[0].qvel.sum())

    def force(w):
        return ours._constrain(model, ready, w)[0].qfrc_constraint.sum()

    def both(w):
        return in_float64(step, w), jax.grad(jax.jit(functools.partial(in_float64, force)))(w)

    values, slope = jax.jit(lambda w: (step(w), jax.grad(force)(w)))(0.5)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(both))(jnp.full(2, 0.5))
    np.testing.assert_allclose(np.column_stack(found), [[*values, slope]] * 2, rtol=2e-7)


@slow
def test_debugging_aids_and_other_libraries_weights(recording_tensor):
    """A step holds `forward`. Outside `jit`, MJX's own kinematics trip the transfer guard."""
    model, data = touching()

    def speed(w):
        return ours.step(model, data, w)[0].qvel.sum()

    w, f = jnp.float64(0.5), jax.value_and_grad(speed)
    expected = f(w)
    error, checked = checkify.checkify(f, checkify.float_checks)(w)
    assert error.get() is None and expected[1] != 0
    found = [checked, jax.value_and_grad(lambda w: speed(types.SimpleNamespace(__jax_array__=lambda: w)))(w)]
    for disabled in False, True:
        with jax.debug_nans(), jax.debug_infs(), jax.disable_jit(disabled):
            found.append(f(w))
    ready, solution = ours.forward(model, data, w)
    with jax.transfer_guard("disallow"):
        found.append((jax.jit(ours.step)(model, data, w)[0].qvel.sum(), expected[1]))
        unjitted = ours._constrain(model, ready, w)[1]
    np.testing.assert_allclose(found, [expected] * len(found), rtol=1e-9)
    np.testing.assert_array_equal(unjitted.x, solution.x)

    assert wlcp.Status(solution.status) is wlcp.Status.SOLVED
    assert speed(xarray.DataArray(np.full(data._impl.nefc, 0.5))) == speed(w)
    with pytest.warns(UserWarning, match="w is a torch tensor"):
        assert speed(recording_tensor(0.5)) == speed(w)
    with pytest.raises(ValueError, match=r"w must be a scalar.*\(2, 1\)"):
        speed(np.ones((2, 1)))
    with pytest.raises(wlcp.SolveError, match=r"NaN.*check `w`"), pytest.warns(wlcp.SolveWarning):
        ours.forward(model, data, np.nan)[1].raise_for_status()


@slow
def test_elliptic_cones_of_every_size_step_as_in_mujoco_itself(rng):
    robot = mujoco.MjModel.from_xml_string(ELLIPTIC)
    robot.opt.tolerance = 0
    state = mujoco.MjData(robot)
    mujoco.mj_resetDataKeyframe(robot, state, 0)
    state.qpos[2::7] -= 1e-3
    # Unlike `put_data`, `make_data` refuses a frictionless contact among elliptic ones.
    model, data = mjx.put_model(robot), mjx.put_data(robot, state)

    def velocity(qvel):
        return ours.step(model, data.replace(qvel=qvel))[0].qvel

    with_slope, change = jax.jit(lambda *v: jax.jvp(velocity, v[:1], v[1:])), rng.standard_normal(robot.nv)
    (below, _), (found, slope), (above, _) = (
        with_slope(data.qvel + h * change, change) for h in (-1e-6, 0, 1e-6)
    )
    mujoco.mj_step(robot, state)
    assert sorted(state.contact.dim) == [1, 3, 4, 6]
    np.testing.assert_allclose(found, state.qvel, atol=1e-7)
    np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-5)


def test_what_is_not_supported_is_refused_by_name():
    robot = slider('integrator="RK4"')
    with pytest.raises(NotImplementedError, match="RK4"):
        ours.step(mjx.put_model(robot), mjx.make_data(robot))
    with pytest.raises(TypeError, match="put_model"):
        ours.forward(robot, mjx.make_data(robot))
    model, data = touching()
    with pytest.raises(NotImplementedError, match="capstan"):
        ours.forward(model.tree_replace({"_impl.ncap": 1}), data)
    with (
        mock.patch.object(mjx.Model, "impl", mjx.Impl.WARP),
        pytest.raises(NotImplementedError, match="WARP"),
    ):
        ours.forward(model, data)


@slow
def test_a_model_that_disables_the_warm_start_ignores_it():
    model, state = touching()
    model = model.tree_replace({"opt.disableflags": model.opt.disableflags | mjx.DisableBit.WARMSTART})
    forward = jax.jit(lambda start: ours.forward(model, state.replace(qacc_warmstart=start))[1])
    cold, given = forward(jnp.zeros(2)), forward(jnp.full(2, jnp.nan))
    assert cold.converged and cold.x.any()
    jax.tree.map(np.testing.assert_array_equal, cold, given)


def test_the_package_does_not_import_mujoco():
    script = (
        "import sys, wlcp_jax; sys.exit('mujoco' in sys.modules or 'jax.experimental.sparse' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
