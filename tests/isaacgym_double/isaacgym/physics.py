"""One environment of the double as a MuJoCo model, built only from what was passed through the API."""

import copy
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np


def text(values):
    return " ".join(str(float(value)) for value in values)


def build(params, ground, actors, velocity_mode):
    """The model of `actors`, of which the first is the robot. Each joint has an actuator for its velocity drive."""
    root = Element("mujoco")
    gravity = params.gravity
    SubElement(
        root, "option", timestep=str(params.dt / params.substeps), gravity=text(gravity), integrator="implicitfast"
    )
    default, softness = SubElement(root, "default"), text([2 * params.dt / params.substeps, 1])
    SubElement(default, "geom", solref=softness)
    SubElement(default, "joint", solreflimit=softness)
    world, actuators = SubElement(root, "worldbody"), SubElement(root, "actuator")
    if ground is not None:
        options = {"zaxis": text(ground.normal), "friction": str(ground.static_friction), "conaffinity": "255"}
        SubElement(world, "geom", type="plane", size="0 0 1", **options)
    for i, actor in enumerate(actors):
        body = copy.deepcopy(actor.asset.body)
        world.append(body)
        for node in body.iter("body"):
            node.set("name", actor.name + node.get("name"))
        touched = sum(1 << j for j, other in enumerate(actors) if not actor.filter & other.filter)
        for geom, shape in zip(body.iter("geom"), actor.shapes):  # noqa: B905
            geom.attrib.update(contype=str(1 << i), conaffinity=str(touched), friction=str(shape.friction))
        joints = {joint.get("name"): joint for joint in body.iter("joint")}
        for name, drive in zip(actor.asset.dof_names, actor.drives):  # noqa: B905
            joints[name].set("armature", str(drive["armature"]))
            gain = drive["damping"] if drive["driveMode"] == velocity_mode else 0
            SubElement(
                actuators, "velocity", joint=name, kv=str(gain), forcerange=text(drive["effort"] * np.array([-1, 1]))
            )
    return mujoco.MjModel.from_xml_string(tostring(root, encoding="unicode"))


def root_jacobian(model, data):
    """From the base's six velocities to those of its centre of mass in the world, linear and then angular."""
    mujoco.mj_kinematics(model, data)
    mujoco.mj_comPos(model, data)
    jacobian = np.zeros((6, model.nv))
    mujoco.mj_jacBodyCom(model, data, jacobian[:3], jacobian[3:], 1)
    return jacobian[:, :6]


def set_root(model, data, row):
    x, y, z, w = row[3:7]
    data.qpos[:7] = [*row[:3], w, x, y, z]
    data.qvel[:6] = np.linalg.solve(root_jacobian(model, data), row[7:])


def get_root(model, data):
    w, x, y, z = data.qpos[3:7]
    return [*data.qpos[:3], x, y, z, w, *(root_jacobian(model, data) @ data.qvel[:6])]
