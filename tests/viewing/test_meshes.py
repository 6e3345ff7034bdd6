"""A texture lies on a solid as it does in MuJoCo's own renderer."""

import ctypes.util

import mujoco
import numpy as np
import pytest

from tsallis_vimpc.systems.drawing import camera_axes
from tsallis_vimpc.viewing.meshes import as_trimesh, solid_of
from tsallis_vimpc.viewing.opengl import NoOpenGL, Shot, render

SHAPES = {
    "cube on a box": 'type="box" size=".3 .2 .25" material="cube"',
    "cube on a sphere": 'size=".3" material="cube"',
    "flat on a plane": 'type="plane" size=".4 .3 1" material="stretched"',
    "uniform on a plane": 'type="plane" size=".4 .3 1" material="uniform"',
    "flat on a box": 'type="box" size=".4 .3 .01" material="stretched"',
    "flat on a mesh": 'type="mesh" mesh="roof" material="once"',
}
SCENE = """<mujoco><visual><headlight ambient="1 1 1" diffuse="0 0 0" specular="0 0 0"/><global fovy="10"/>
<map zfar="500"/></visual><asset>
<texture name="flat" type="2d" builtin="flat" width="64" height="64"/>
<texture name="cube" type="cube" builtin="flat" width="64"/>
<material name="cube" texture="cube"/><material name="once" texture="flat"/>
<material name="stretched" texture="flat" texrepeat="2 3"/>
<material name="uniform" texture="flat" texrepeat="3 5" texuniform="true"/>
<mesh name="roof" vertex="-.4 -.3 0  .4 -.3 0  0 .4 0  0 0 .2" face="0 1 3  1 2 3  2 0 3  0 2 1"
 texcoord="0 0 1 0 .4 1 .6 .3"/>
</asset><worldbody><light diffuse="0 0 0" specular="0 0 0" castshadow="false"/>{}</worldbody></mujoco>"""
SIDE = 240


@pytest.mark.parametrize("view", [(-60, 50), (130, -40)])
def test_textures_lie_as_in_mujoco(view):
    places = [(x, y, 0) for x in (-1, 0, 1) for y in (-0.6, 0.6)]
    geoms = [f'<geom {shape} pos="{x} {y} {z}"/>' for shape, (x, y, z) in zip(SHAPES.values(), places, strict=True)]
    model, random = mujoco.MjModel.from_xml_string(SCENE.format("".join(geoms))), np.random.default_rng(0)
    model.tex_data[:] = random.integers(0, 256, (14, 2, 3)).repeat(32, 0).repeat(32, 1).ravel()  # 28 squares
    empty, radius = np.zeros((1, 0)), 1.6
    shot = Shot(
        model, empty, np.zeros((0, 7)), model.geom_rgba, np.zeros((1, 3)), radius, view, None, None, (SIDE, SIDE)
    )
    try:
        (frame,) = render(shot)
    except NoOpenGL as error:
        if ctypes.util.find_library("OSMesa"):
            raise
        pytest.skip(str(error))
    mujoco.mj_kinematics(model, data := mujoco.MjData(model))
    axes, distance, agreement = camera_axes(*view), radius / np.sin(np.radians(5)), {}
    for geom, name in enumerate(SHAPES):
        if view[1] < 0 and "plane" in name:
            continue
        mesh = as_trimesh(solid_of(model, geom, (1, 1, 1, 1)))
        turn = data.geom_xmat[geom].reshape(3, 3)
        facing = np.flatnonzero(mesh.face_normals @ turn.T @ axes[:, 2] > 0.3)
        faces = mesh.faces[random.choice(facing, 400, p=mesh.area_faces[facing] / mesh.area_faces[facing].sum())]
        shares = random.dirichlet((1, 1, 1), 400)[..., None]
        seen = ((shares * mesh.vertices[faces]).sum(1) @ turn.T + data.geom_xpos[geom]) @ axes
        slopes = seen[:, :2] / (distance - seen[:, 2:]) / np.tan(np.radians(5))
        columns, rows = (SIDE / 2 * (1 + slopes * (1, -1))).astype(int).T
        image, (u, v) = np.array(mesh.visual.material.baseColorTexture), (shares * mesh.visual.uv[faces]).sum(1).T
        ours = image[(-v % 1 * len(image)).astype(int), (u % 1 * image.shape[1]).astype(int)]
        agreement[name] = (np.abs(frame[rows, columns] - ours.astype(int)).max(1) < 40).mean()
    assert min(agreement.values()) > 0.6, agreement  # by chance it is 0.25 or less; the squares' edges are blurred
