"""MuJoCo's constraint problem on a batch of states of a robot, beside MJX's solver. Needs the extra `mjx`.

`speed` gives microseconds a state in float32. MJX is timed at the scene's own settings, and at the fastest
at which its forces converge. `checks` compares velocities with MJX's in float64, counts the unsolved steps
of a rollout in float32, and compares gradients with differences and between the two dtypes.
"""

import argparse
import bisect
import functools
import itertools
import statistics
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import common
import jax
import mujoco
import numpy as np
from mujoco import mjx

import wlcp_jax.mjx
from wlcp_jax import Status

ROBOTS = {
    "humanoid": "humanoid/humanoid.xml",
    "quadruped": "barkour_v0/assets/barkour_v0_mjx.xml",
    "hand": "shadow_hand/scene_right.xml",
}
STATES, ROLLOUT = 64, 500
FIELDS = "qpos", "qvel", "ctrl", "qacc_warmstart", "mocap_pos", "mocap_quat"
ITERATIONS, LINE_SEARCHES = (2, 4, 6, 8, 12, 20, 100), (3, 5, 10, 20, 50)
CONVERGED = 1e-3
"""The error of the forces, as a share of a state's largest, that float32 allows either solver."""
SINGLE = 1e-2
"""The error that is allowed a float32 gradient."""


def load(name):
    return mujoco.MjModel.from_xml_path(str(Path(mjx.__file__).parent / "test_data" / ROBOTS[name]))


def converged(model, tolerance=1e-8):
    """An `mjx.Model` whose solver goes on until it meets MuJoCo's default tolerance, or this one."""
    return model.tree_replace({"opt.iterations": 100, "opt.ls_iterations": 50, "opt.tolerance": tolerance})


def motion(model, count, rng, stride=4):
    """States along a random motion, as a dictionary of fields with a leading axis."""
    data, rows = mujoco.MjData(model), []
    if model.nkey:
        mujoco.mj_resetDataKeyframe(model, data, 0)
    low, high = np.where(model.actuator_ctrllimited, model.actuator_ctrlrange.T, [[-1], [1]])
    for _ in range(count):
        data.ctrl = rng.uniform(low, high)
        mujoco.mj_step(model, data, stride)
        rows.append({name: getattr(data, name).copy() for name in ("qpos", "qvel", "ctrl", "qacc_warmstart")})
    return jax.tree.map(lambda *values: np.stack(values), *rows)


def scene(name, corpus):
    """A model and its states: one of `ROBOTS` in a random motion, or a scene of the corpus."""
    if name in ROBOTS:
        return load(name), motion(load(name), STATES, np.random.default_rng(0))
    data = np.load(corpus / "scenes" / f"{name}.npz")
    return mujoco.MjModel.from_xml_string(str(data["xml"])), {field: data[field] for field in FIELDS}


def make_elliptic(model, condim, impratio):
    """Every contact gets this many dimensions."""
    model.opt.cone, model.opt.impratio = mujoco.mjtCone.mjCONE_ELLIPTIC, impratio
    model.geom_condim[:] = model.pair_dim[:] = condim


def worst(found, known):
    """The largest error of a state, as a share of that state's largest value."""
    found, known = np.asarray(found, float), np.asarray(known, float)
    return np.max(np.abs(found - known).max(axis=1) / np.maximum(np.abs(known).max(axis=1), 1e-9))


def in_float32(states):
    return {field: values.astype(np.float32) for field, values in states.items()}


def timed(f, batch):
    def outputs(data):
        data = f(data)
        return data.qfrc_constraint, data.qacc, data.qpos, data.qvel

    return partial(jax.jit(jax.vmap(outputs)), batch)


def cheapest(model, ready, known):
    """The model with the fastest settings at which MJX's forces are `CONVERGED`, or as near as they get."""

    def settings(iterations, searches):
        return model.tree_replace({"opt.iterations": iterations, "opt.ls_iterations": searches})

    @functools.cache
    def run(*counts):
        return timed(partial(mjx.solve, settings(*counts)), ready)

    def converges(iterations, searches):
        return worst(run(iterations, searches)()[0], known) <= limit

    limit, fewest = max(CONVERGED, 2 * worst(run(ITERATIONS[-1], LINE_SEARCHES[-1])()[0], known)), []
    # More line searches than the two least that converge only cost time.
    for searches in itertools.islice(filter(partial(converges, ITERATIONS[-1]), LINE_SEARCHES), 2):
        first = bisect.bisect_left(ITERATIONS, True, key=partial(converges, searches=searches))
        fewest.append((ITERATIONS[first], searches))
    times = common.race({counts: run(*counts) for counts in fewest}, 0.2)
    return settings(*min(times, key=times.get))


def speed(name, robot, states):
    exact = converged(mjx.put_model(robot), 0.0)
    with jax.enable_x64(False):
        model, blank = mjx.put_model(robot), mjx.make_data(robot)
        ready = jax.jit(jax.vmap(lambda state: mjx.forward(model, blank.replace(**state))))(
            in_float32(states)
        )
    double = jax.tree.map(lambda v: v.astype(float) if v.dtype == np.float32 else v, ready)
    known = timed(partial(mjx.solve, exact), double)()[0]
    with jax.enable_x64(False):
        fair = cheapest(model, ready, known)
        solvers = lambda data: wlcp_jax.mjx._constrain(model, data, 0.0)[0], partial(mjx.solve, fair)
        steps = lambda data: wlcp_jax.mjx.step(model, data)[0], *(partial(mjx.step, m) for m in (fair, model))
        runs = {i: timed(f, ready) for i, f in enumerate((*solvers, *steps))}
        errors = [worst(run()[0], known) for run in runs.values()]
        times = [1e6 * t / STATES for t in common.race(runs).values()]
    common.row(
        name, robot.nv, blank._impl.nefc, f"{fair.opt.iterations}, {fair.opt.ls_iterations}",
        *(f"{t:.0f} ({error:.0e})" for t, error in zip(times, errors, strict=True)),
        f"{times[1] / times[0]:.1f}x", f"{times[3] / times[2]:.2f}x",
    )  # fmt: skip
    return times[1] / times[0]


def positions(contacts, model, data, own=mjx.fwd_position):
    """`mjx.fwd_position`, with these contacts, if any, in place of those that it finds."""
    data = own(model, data)
    return (
        data
        if contacts is None
        else mjx.make_constraint(model, data.tree_replace({"_impl.contact": contacts}))
    )


def checks(name, robot, states):
    """Whether all hold. A gradient is that of a random sum of the next velocities, in the present ones."""
    rng = np.random.default_rng(0)
    weights, direction = rng.standard_normal((2, *states["qvel"].shape))

    def programs():
        model, blank = mjx.put_model(robot), mjx.make_data(robot)

        @partial(jax.grad, has_aux=True)
        def step(qvel, state, weights, contacts=None):
            with mock.patch.object(mjx, "fwd_position", partial(positions, contacts)):
                data, solution = wlcp_jax.mjx.step(model, blank.replace(**state | {"qvel": qvel}))
            following = {field: getattr(data, field) for field in state}
            return data.qvel @ weights, (following, solution.status, data._impl.contact)

        theirs = jax.vmap(lambda state: mjx.step(converged(model, 0.0), blank.replace(**state)).qvel)
        return jax.jit(jax.vmap(step)), jax.jit(theirs)

    states = jax.tree.map(np.float64, in_float32(states))
    step, theirs = programs()
    gradient, (following, _, contacts) = jax.device_get(step(states["qvel"], states, weights))
    agreement = worst(following["qvel"], theirs(states))
    above, here, below = (
        (step(states["qvel"] + h * direction, states, weights)[1][0]["qvel"] * weights).sum(axis=1)
        for h in (1e-6, 0, -1e-6)
    )
    size = np.linalg.norm(gradient, axis=1)
    smooth = np.abs(above - 2 * here + below) / 1e-6 < 1e-5 * size
    miss = np.max((np.abs((above - below) / 2e-6 - (gradient * direction).sum(axis=1)) / size)[smooth])
    with jax.enable_x64(False):
        step, state, unsolved = programs()[0], in_float32(states), 0
        gradient_with = partial(step, state["qvel"], state, np.float32(weights))
        errors = [worst(gradient_with()[0], gradient)]
        if not errors[0] <= SINGLE:  # between two boxes, MJX's own collision test may pick other points
            errors.append(worst(gradient_with(contacts)[0], gradient))
        for _ in range(ROLLOUT):
            _, (state, status, _) = step(state["qvel"], state, np.float32(weights))
            unsolved += np.isin(status, (Status.SOLVED, Status.INACCURATE), invert=True).mean() / ROLLOUT
    cells = f"{agreement:.0e}", f"{unsolved:.3%}", f"{miss:.0e} in {smooth.sum()}"
    common.row(name, *cells, *(f"{error:.0e}" for error in errors))
    return agreement <= 1e-6 and unsolved <= 1e-3 and miss <= 1e-4 and errors[-1] <= SINGLE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, help="the folder of public problems, for its scenes")
    parser.add_argument("--robot", nargs="+", help=f"scenes of the corpus, or {', '.join(ROBOTS)}")
    parser.add_argument("--parts", nargs="+", choices=["speed", "checks"], default=["speed", "checks"])
    parser.add_argument(
        "--elliptic", nargs=2, type=int, metavar=("CONDIM", "IMPRATIO"), help="switch to such cones"
    )
    args = parser.parse_args()
    names = args.robot or (
        sorted(p.stem for p in args.corpus.glob("scenes/*.npz")) if args.corpus else ROBOTS
    )
    scenes = [(name, *scene(name, args.corpus)) for name in names]
    for _, robot, _ in scenes if args.elliptic else ():
        make_elliptic(robot, *args.elliptic)
    common.start("mujoco-mjx")
    if "speed" in args.parts:
        common.table(
            "scene", "nv", "rows", "MJX's iterations", "solve", "MJX's", "step", "MJX's",
            "at its own settings", "solve ratio", "step ratio",
        )  # fmt: skip
        mean = statistics.geometric_mean(itertools.starmap(speed, scenes))
        print(f"\nIn the geometric mean, our constraint solve is {mean:.1f}x as fast as MJX's.\n")
    if "checks" in args.parts:
        common.table(
            "scene",
            "velocities",
            "unsolved steps",
            "against differences",
            "float32 gradient",
            "with float64's contacts",
        )
        return sum(not checks(*each) for each in scenes)
    return 0


if __name__ == "__main__":
    sys.exit(main())
