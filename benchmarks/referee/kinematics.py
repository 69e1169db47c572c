"""Forward kinematics by Pinocchio, for joint values given by name."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pinocchio as pin


def read_xml(source):
    """Return the root element of a file, or of the XML text itself."""
    return ElementTree.fromstring(source if source.startswith("<") else Path(source).read_bytes())


def inverse(T):
    """Return the inverses of rigid transforms (..., 4, 4)."""
    result = np.zeros(np.shape(T))
    result[..., :3, :3] = np.swapaxes(T[..., :3, :3], -1, -2)
    result[..., :3, 3:] = -result[..., :3, :3] @ T[..., :3, 3:]
    result[..., 3, 3] = 1
    return result


class Kinematics:
    """A URDF's tree. A state maps joints' names to numbers, or to arrays (n,) for n states; missing joints are zero."""

    def __init__(self, urdf):
        self.model = pin.buildModelFromXML(urdf) if urdf.startswith("<") else pin.buildModelFromUrdf(urdf)
        self.data = self.model.createData()
        self.joints = dict(list(zip(self.model.names, self.model.joints, strict=True))[1:])
        self.links = {  # the index of the joint that carries each, and its pose there
            frame.name: (frame.parentJoint, frame.placement.homogeneous)
            for frame in self.model.frames
            if frame.type == pin.FrameType.BODY
        }
        self.mimics = {
            joint.get("name"): (tag.get("joint"), float(tag.get("multiplier", 1)), float(tag.get("offset", 0)))
            for joint in read_xml(urdf).findall("joint")
            for tag in joint.findall("mimic")
        }
        self._bodies = {}

    def configurations(self, state):
        """Return Pinocchio's configuration vectors (n, nq)."""
        result = np.tile(pin.neutral(self.model), (np.broadcast(0, *state.values()).size, 1))
        for name, joint in self.joints.items():
            value, at = self._value(name, state), joint.idx_q
            if joint.nq == 2:
                result[:, at], result[:, at + 1] = np.cos(value), np.sin(value)
            else:
                result[:, at] = value
        return result

    def coupling(self, names):
        """Return the rates (len(names), nv) of Pinocchio's joints, when each of the named ones moves at rate one."""
        result = np.zeros((len(names), self.model.nv))
        for name, joint in self.joints.items():
            result[:, joint.idx_v] = [self._value(name, {source: 1.0}) - self._value(name, {}) for source in names]
        return result

    def link_poses(self, state):
        """Return each link's poses (n, 4, 4) in the root frame."""
        placed = []
        for configuration in self.configurations(state):
            pin.forwardKinematics(self.model, self.data, configuration)
            placed.append([T.homogeneous for T in self.data.oMi])
        T_root_joint = np.array(placed)
        return {name: T_root_joint[:, joint] @ T for name, (joint, T) in self.links.items()}

    def bodies(self, moving):
        """Return for each link the nearest joint above it that moves with the joints `moving`; zero is the world."""
        if (key := frozenset(moving)) not in self._bodies:
            bodies = [0]
            for index, name in enumerate(self.joints, 1):
                bodies.append(index if self._source(name) in key else bodies[self.model.parents[index]])
            self._bodies[key] = {None: 0} | {name: bodies[joint] for name, (joint, _) in self.links.items()}
        return self._bodies[key]

    def carriers(self, link):
        """Return the joints between the root and a link. One that mimics is named for its source."""
        return [self._source(self.model.names[index]) for index in list(self.model.supports[self.links[link][0]])[1:]]

    def _source(self, name):
        return self._source(self.mimics[name][0]) if name in self.mimics else name

    def _value(self, name, state):
        if name not in self.mimics:
            return state.get(name, 0.0)
        source, multiplier, offset = self.mimics[name]
        return multiplier * self._value(source, state) + offset
