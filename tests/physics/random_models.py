"""Seeded random MuJoCo models, which between them use every feature that compiles."""

from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np

FRAME_SENSORS = ("framepos", "framequat", "framexaxis", "frameyaxis", "framezaxis", "framelinvel", "frameangvel")


class RandomModel:
    """With `edges`, ranges are infinite or one-sided, friction and masses are zero, and `impratio` is large."""

    def __init__(self, seed, edges=False):
        self.random, self.root = np.random.default_rng(seed), Element("mujoco")
        self.integrator = ("Euler", "implicitfast", "Euler", "implicitfast", "RK4")[seed % 5]
        self.joints, self.frames, self.geoms, self.tendons = {}, [], [], []
        mixing = {"fricmix": self.pick("max", "min", "geometric"), "solmix": self.pick("average", "series")}
        option = self.add(self.root, "option", integrator=self.integrator, timestep=0.004, tolerance=1e-15, **mixing)
        option.attrib |= {"impratio": self.pick("1", "3"), "iterations": "200", "ls_tolerance": "1e-6"}
        flags = ["eulerdamp", "refsafe", "filterparent", "clampctrl", "limit", "frictionloss", "spring", "damper"]
        self.add(option, "flag", **{flag: "disable" for flag in [*flags, "gravity"] if self.chance(0.08)})
        self.bodies()
        self.couplings()
        self.actuators()
        self.sensors()
        if edges:
            self.move_to_the_edges(option)

    def move_to_the_edges(self, option):
        option.set("impratio", self.pick("1", "100"))
        for element in self.root.iter():
            for name in ("range", "forcerange", "ctrlrange", "actuatorfrcrange"):
                if name in element.attrib and element.get("type") != "ball":
                    low, high = element.get(name).split()
                    element.set(name, self.pick(f"{low} inf", f"-inf {high}", f"{low} 1e10", f"-1e10 {high}"))
            if element.tag == "geom" and option.get("impratio") == "1" and self.chance(0.5):
                element.set("friction", "0")
        weightless = self.add(self.root.find(".//body[@name='b0']"), "body", pos=self.near(0.1))
        self.add(weightless, "inertial", pos=self.near(0.1), mass=0, diaginertia=[0.02, 0.03, 0.04])

    def build(self):
        return mujoco.MjModel.from_xml_string(tostring(self.root, encoding="unicode"))

    def add(self, parent, tag, **values):
        return SubElement(parent, tag, {key: " ".join(map(str, np.ravel(value))) for key, value in values.items()})

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, **values):
        return {key: value for key, value in values.items() if self.chance(0.4)}

    def near(self, size, count=3):
        return self.random.uniform(-size, size, count)

    def softness(self, suffix=""):
        solref = self.pick([0.005, 1], [0.03, 0.7], [-3000, -80])
        solimp = self.pick([0.8, 0.99, 0.02, 0.3, 2], [0.5, 0.9, 0.05, 0.5, 1], [0.1, 0.95, 0.03, 0.6, 2.5])
        return self.some(**{f"solref{suffix}": solref, f"solimp{suffix}": solimp})

    def geom(self, body, kind, **more):
        """Boxes do not touch each other."""
        masks = {"contype": 1, "conaffinity": 2} if kind == "box" else {"contype": 3, "conaffinity": 3}
        surface = self.some(friction=self.random.uniform(0.2, 1.5), condim=1, margin=0.01, priority=1, solmix=3)
        values = {"pos": self.near(0.1), "quat": self.near(1, 4), "size": self.random.uniform(0.05, 0.15, 3)} | more
        self.add(
            body,
            "geom",
            name=(name := f"g{len(self.geoms)}"),
            type=kind,
            **masks,
            **surface,
            **self.softness(),
            **values,
        )
        self.geoms.append((name, kind, body))
        self.frames.append(("geom", name))

    def joint(self, body, kind):
        values = self.some(armature=0.02, damping=0.3, stiffness=4, frictionloss=0.2) | self.softness("friction")
        if kind != "free":
            limit = {"slide": [-0.03, 0.05], "hinge": [-10, 15], "ball": [0, 15]}[kind]
            values |= self.some(pos=self.near(0.1), range=limit, margin=0.05) | self.softness("limit")
            values["armature"] = 0.02
        if kind in ("slide", "hinge"):
            values |= {"axis": self.near(1)} | self.some(ref=0.02, springref=0.04, actuatorfrcrange=[-1, 1.5])
        self.add(body, "joint", name=(name := f"j{len(self.joints)}"), type=kind, **values)
        self.joints[name] = kind

    def bodies(self):
        world = self.add(self.root, "worldbody")
        self.geom(world, "plane", pos=[0, 0, 0], quat=[1, *self.near(0.1)])
        self.geom(
            self.add(world, "body", mocap="true", pos=[0.1, 0, 0.1], quat=self.near(1, 4)), self.pick("box", "capsule")
        )
        parents = [world]
        for number in range(self.random.integers(3, 7)):
            parent = self.pick(world, parents[-1], parents[-1], self.pick(*parents))
            place = self.near(0.25) + [0, 0, 0.3 * (parent is world)]
            body = self.add(
                parent, "body", name=f"b{number}", pos=place, **self.some(quat=self.near(1, 4), gravcomp=0.5)
            )
            chains = [["hinge"], ["hinge", "hinge"], ["slide", "hinge"], ["ball"], ["slide"], [], ["slide", "ball"]]
            for kind in (
                ["free"]
                if parent is world and number and self.chance(0.7)
                else self.pick(*chains[: 7 if number else 3])
            ):
                self.joint(body, kind)
            self.geom(body, self.pick("sphere", "capsule", "box"))
            self.add(body, "site", name=f"s{number}", pos=self.near(0.1), quat=self.near(1, 4))
            self.frames += [("body", f"b{number}"), ("xbody", f"b{number}"), ("site", f"s{number}")]
            parents.append(body)
        self.scalars = [name for name, kind in self.joints.items() if kind in ("slide", "hinge")]

    def couplings(self):
        contact = self.add(self.root, "contact")
        self.add(contact, "exclude", body1="b0", body2="b2")
        self.add(
            contact, "pair", geom1="g0", geom2=self.geoms[-1][0], friction=[0.9, 0.4, 0, 0, 0], margin=0.02, gap=0.01
        )
        for number in range(2):
            values = self.some(range=[-0.05, 0.1], stiffness=3, damping=0.4, frictionloss=0.1, springlength=[0, 0.05])
            tendon = self.add(
                self.add(self.root, "tendon"), "fixed", name=f"t{number}", **values, **self.softness("limit")
            )
            for name in self.random.permutation(self.scalars)[:2]:
                self.add(tendon, "joint", joint=name, coef=self.pick(1, -0.7, 0.5))

    def actuators(self):
        group = self.add(self.root, "actuator")
        self.add(group, "motor", joint=self.pick(*self.joints), gear=self.near(2, 6))
        kinds = [("motor", {}), ("position", {"kp": 5, "kv": 0.5}), ("velocity", {"kv": 1.5})]
        kinds += [("general", {"gaintype": "affine", "gainprm": [1, 0.5, -0.3]})]
        if self.integrator != "RK4":
            kinds += [("position", {"kp": 4, "timeconst": 0.02}), ("intvelocity", {"kp": 3, "actrange": [-0.02, 0.02]})]
            kinds += [("general", {"dyntype": "filter", "dynprm": 0.03, "actearly": "true"})]
        for number in range(4):
            (kind, values), target = self.pick(*kinds), self.pick({"joint": self.pick(*self.scalars)}, {"tendon": "t0"})
            ranges = self.some(ctrlrange=[-0.5, 1], forcerange=[-0.8, 0.6], gear=1.5)
            self.add(group, kind, name=f"a{number}", **values, **target, **ranges)

    def sensors(self):
        listed = [(kind, {"joint": self.pick(*self.scalars)}) for kind in ("jointpos", "jointvel")]
        listed += [(kind, {"tendon": "t1"}) for kind in ("tendonpos", "tendonvel")]
        listed += [(kind, {"actuator": "a1"}) for kind in ("actuatorpos", "actuatorvel")]
        listed += [(kind, {"site": "s2"} | self.some(cutoff=0.3)) for kind in ("gyro", "velocimeter")]
        listed += [(kind, {"body": self.pick("world", "b0")}) for kind in ("subtreecom", "subtreelinvel")]
        listed += [
            (kind, {"joint": j}) for kind in ("ballquat", "ballangvel") for j in self.joints if self.joints[j] == "ball"
        ]
        for kind in FRAME_SENSORS:
            reference = (
                dict(zip(("reftype", "refname"), self.pick(*self.frames), strict=True)) if self.chance(0.5) else {}
            )
            listed.append((kind, dict(zip(("objtype", "objname"), self.pick(*self.frames), strict=True)) | reference))
        group = self.add(self.root, "sensor")
        for number, (kind, values) in enumerate(listed):
            self.add(group, kind, name=f"{kind}{number}", **values)
