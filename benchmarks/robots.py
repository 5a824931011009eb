"""MuJoCo's constraint problem on 256 states of a robot, beside MJX's own solver. Needs the extra `mjx`.

Times are microseconds a state. An error is that of the forces, as a share of the largest, against MJX
at convergence: the median over the states that have a force, and the worst.
"""

import argparse
from functools import partial
from pathlib import Path

import common
import jax
import mujoco
import numpy as np
from mujoco import mjx

import wlcp_jax.mjx

ROBOTS = {
    "humanoid": "humanoid/humanoid.xml",
    "quadruped": "barkour_v0/assets/barkour_v0_mjx.xml",
    "hand": "shadow_hand/scene_right.xml",
}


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


def force_errors(found, known):
    size = np.abs(known).max(axis=1)
    return np.abs(found - known).max(axis=1)[size > 0] / size[size > 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robot", choices=ROBOTS, default="humanoid")
    robot = load(parser.parse_args().robot)
    common.start("mujoco-mjx")
    model, blank = mjx.put_model(robot), mjx.make_data(robot)
    states = motion(robot, 256, np.random.default_rng(0))
    ready = jax.jit(jax.vmap(lambda state: mjx.forward(model, blank.replace(**state))))(states)
    one = model.tree_replace({"opt.iterations": 1})
    runs = {
        "constraints, ours": lambda data: wlcp_jax.mjx._constrain(model, data, 0.0)[0],
        "constraints, MJX converged": partial(mjx.solve, converged(model)),
        "step, ours": lambda data: wlcp_jax.mjx.step(model, data)[0],
        "step, MJX at one iteration": partial(mjx.step, one),
        "step, MJX converged": partial(mjx.step, converged(model)),
        "reference": partial(mjx.solve, converged(model, 0.0)),
    }

    def outputs(run, data):
        data = run(data)
        return data.qfrc_constraint, data.qacc, data.qpos, data.qvel

    runs = {name: partial(jax.jit(jax.vmap(partial(outputs, run))), ready) for name, run in runs.items()}
    known = runs.pop("reference")()[0]
    errors = {name: force_errors(run()[0], known) for name, run in runs.items()}
    times = common.race(runs)
    common.table("part", "microseconds", "median error", "worst error")
    for name, error in errors.items():
        common.row(name, f"{1e6 * times[name] / 256:.0f}", f"{np.median(error):.0e}", f"{error.max():.0e}")
    ratio = times["constraints, MJX converged"] / times["constraints, ours"]
    print(f"\nOur constraint solve is {ratio:.1f}x as fast as MJX's.")


if __name__ == "__main__":
    main()
