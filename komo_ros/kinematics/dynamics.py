"""Inverse dynamics, compiled.

Torques come from the recursive Newton-Euler algorithm (Luh, Walker and Paul, 1980). A prismatic joint's is a force. The
algorithm also runs on complex numbers, so that complex-step differentiation (Squire and Trapp, 1998) gives derivatives
that are exact to rounding. Friction and the motors' own inertia are not modelled.
"""

from typing import Any, NamedTuple

import numpy as np

from komo_ros.common.arrays import Array, Records
from komo_ros.jit.decorators import inner_kernel, kernel, shared_kernel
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

GRAVITY = 9.81  # m/s^2

_STEP = 1e-30
_SPIN, _SPIN_RATE, _ACCELERATION, _FORCE, _TORQUE = range(4, 9)  # rows 0 to 3 of a body's scratch hold its pose


class Dynamics(NamedTuple):
    """A robot with what it holds, and the torques that its planned joints may give."""

    bodies: Records
    masses: Records
    gravity: Array  # (3,), in m/s^2
    limits: Array  # (n,); infinite where there is none

    def torques(self, q: Array, velocity: Array | float = 0.0, acceleration: Array | float = 0.0) -> Array:
        """Return the torques (S, n) at states (S, n). By default they are those that hold the robot still."""
        states = np.empty((len(q), 3, q.shape[1]))
        states[:, 0], states[:, 1], states[:, 2] = q, velocity, acceleration
        return _torques_along(self, states)

    def holding_shares(self, q: Array) -> Array:
        """Return the share (S, n) of each limit that holding the robot still takes."""
        return np.abs(self.torques(q)) / self.limits

    def scratch(self) -> Array:
        """Return what `write_torques` works in."""
        return np.zeros((len(self.bodies), _TORQUE + 1, 3))


@inner_kernel
def _newton_euler(dynamics: Dynamics, state: Any, scratch: Any, out: Any) -> None:
    """All is in world axes. Gravity enters as an acceleration of the root."""
    bodies, masses = dynamics.bodies, dynamics.masses
    store(scratch[0], load(bodies[0].origin))
    set_row(scratch[0], _ACCELERATION, scale(vector(dynamics.gravity), -1.0))
    for j in range(len(out)):
        out[j] = 0.0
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


@shared_kernel
def write_torques(dynamics: Dynamics, state: Array, scratch: Array, out: Array) -> None:
    """Write the torques (n,) for `state` (3, n): position, velocity and acceleration."""
    _newton_euler(dynamics, state, scratch, out)


@kernel
def _torques_along(dynamics: Dynamics, states: Array) -> Array:
    torques, scratch = np.empty((len(states), states.shape[2])), np.zeros((len(dynamics.bodies), _TORQUE + 1, 3))
    for s in range(len(states)):
        write_torques(dynamics, states[s], scratch, torques[s])
    return torques


@kernel
def inverse_dynamics(dynamics: Dynamics, states: Array) -> tuple[Array, Array]:
    """Return the torques (S, n) for `states` (S, 3, n), and their derivative by those states (S, n, 3, n)."""
    count, _, n = states.shape
    torques, jacobians = np.empty((count, n)), np.empty((count, n, 3, n))
    scratch = np.zeros((len(dynamics.bodies), _TORQUE + 1, 3), np.complex128)
    for s in range(count):
        for order in range(3):
            for j in range(n):
                state, out = states[s].astype(np.complex128), np.zeros(n, np.complex128)
                state[order, j] += 1j * _STEP
                _newton_euler(dynamics, state, scratch, out)
                for i in range(n):
                    torques[s, i], jacobians[s, i, order, j] = out[i].real, out[i].imag / _STEP
    return torques, jacobians
