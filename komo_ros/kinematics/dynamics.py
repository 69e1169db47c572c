"""Inverse dynamics, compiled.

Torques come from the recursive Newton-Euler algorithm (Luh, Walker and Paul, 1980). It runs on complex numbers, so that
complex-step differentiation (Squire and Trapp, 1998) gives derivatives that are exact to rounding.
"""

from typing import Any

import numpy as np

from komo_ros.common.arrays import Array, Records
from komo_ros.jit.decorators import inner_kernel, kernel
from komo_ros.jit.vectors import (
    add,
    add_scaled,
    compose,
    cross,
    dot,
    load,
    rotate,
    rotate_back,
    row,
    scale,
    set_row,
    store,
    sub,
    vector,
)
from komo_ros.kinematics.tree import joint_value, moved

GRAVITY = 9.81  # m/s^2, along the root's -z

# What a body weighs: mass, mass times centre, and the inertia tensor about the body's origin (last row unused).
MASS = np.dtype([("mass", "f8"), ("moment", "f8", (3,)), ("tensor", "f8", (4, 3))])

_STEP = 1e-30
_SPIN, _SPIN_RATE, _ACCELERATION, _FORCE, _TORQUE = range(4, 9)  # rows 0 to 3 of a body's scratch hold its pose


@inner_kernel
def _newton_euler(bodies: Records, masses: Records, state: Any, scratch: Any, out: Any) -> None:
    """Add the torques for `state` (3, n): position, velocity and acceleration. All is in world axes."""
    store(scratch[0], load(bodies[0].origin))
    scratch[0, _ACCELERATION, 2] = GRAVITY
    for c in range(1, len(bodies)):
        body, above, own = bodies[c], scratch[bodies[c].parent], scratch[c]
        factor, variable = (body.multiplier, body.variable) if body.variable >= 0 else (0.0, 0)
        T = moved(compose(load(above), load(body.origin)), body.slides, joint_value(body, state[0]))
        rate, joint_acceleration = scale(T[2], factor * state[1, variable]), scale(T[2], factor * state[2, variable])
        spin, spin_rate, arm = row(above, _SPIN), row(above, _SPIN_RATE), sub(T[3], row(above, 3))
        acceleration = add(row(above, _ACCELERATION), add(cross(spin_rate, arm), cross(spin, cross(spin, arm))))
        if body.slides:
            acceleration = add_scaled(add(acceleration, joint_acceleration), cross(spin, rate), 2.0)
        else:
            spin, spin_rate = add(spin, rate), add(spin_rate, add(joint_acceleration, cross(spin, rate)))
        moment, tensor = rotate(T, vector(masses[c].moment)), load(masses[c].tensor)
        momentum = rotate(T, rotate(tensor, rotate_back(T, spin)))
        torque = add(rotate(T, rotate(tensor, rotate_back(T, spin_rate))), cross(spin, momentum))
        force = add(cross(spin_rate, moment), cross(spin, cross(spin, moment)))
        store(own, T)
        set_row(own, _SPIN, spin)
        set_row(own, _SPIN_RATE, spin_rate)
        set_row(own, _ACCELERATION, acceleration)
        set_row(own, _FORCE, add_scaled(force, acceleration, masses[c].mass))
        set_row(own, _TORQUE, add(torque, cross(moment, acceleration)))
    for c in range(len(bodies) - 1, 0, -1):
        body, above, own = bodies[c], scratch[bodies[c].parent], scratch[c]
        force, torque = row(own, _FORCE), row(own, _TORQUE)
        if body.variable >= 0:
            out[body.variable] += body.multiplier * dot(row(own, 2), force if body.slides else torque)
        set_row(above, _FORCE, add(row(above, _FORCE), force))
        set_row(above, _TORQUE, add(row(above, _TORQUE), add(torque, cross(sub(row(own, 3), row(above, 3)), force))))


@kernel
def inverse_dynamics(bodies: Records, masses: Records, states: Array) -> tuple[Array, Array]:
    """Return the torques (S, n) for `states` (S, 3, n), and their derivative by those states (S, n, 3, n)."""
    count, _, n = states.shape
    torques, jacobians = np.empty((count, n)), np.empty((count, n, 3, n))
    scratch = np.zeros((len(bodies), _TORQUE + 1, 3), np.complex128)
    for s in range(count):
        for order in range(3):
            for j in range(n):
                state, out = states[s].astype(np.complex128), np.zeros(n, np.complex128)
                state[order, j] += 1j * _STEP
                _newton_euler(bodies, masses, state, scratch, out)
                for i in range(n):
                    torques[s, i], jacobians[s, i, order, j] = out[i].real, out[i].imag / _STEP
    return torques, jacobians
