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
        self.add_more(option)
        if edges:
            self.move_to_the_edges(option)

    def add_more(self, option):
        """For subclasses."""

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


class RandomRobot(RandomModel):
    """Also has both cones, every `condim`, equalities, spatial tendons, actuators on sites, a fluid and force sensors.

    With `solids`, its geoms are of every shape, and it lies on a height field.
    """

    def __init__(self, seed, edges=False, solids=False):
        self.seed, self.solids = seed, solids
        super().__init__(seed, edges)

    def add_more(self, option):
        fluid = self.some(density=50, viscosity=0.5, wind=self.near(2))
        option.attrib |= {name: " ".join(map(str, np.ravel(value))) for name, value in fluid.items()}
        option.attrib |= {"cone": ("elliptic", "pyramidal")[self.seed % 3 == 2], "ccd_tolerance": "1e-12"}
        if self.seed % 5 == 3:
            option.set("integrator", "implicit")
        for geom in self.root.iter("geom"):
            geom.attrib |= {"condim": self.pick("1", "3", "4", "6"), "friction": f"{geom.get('friction', 1)} .05 .02"}
        self.root.find("contact/pair").attrib |= {"friction": ".9 .4 .03 .01 .02", "condim": self.pick("3", "4", "6")}
        self.sites = [name for kind, name in self.frames if kind == "site"]
        self.add(self.root.find("worldbody"), "site", name="fixed", pos=self.near(0.3), quat=self.near(1, 4))
        if self.solids:
            self.reshape()
        self.equalities()
        self.pulls()
        self.force_sensors()

    def two(self, names):
        return self.random.permutation(names)[:2]

    def reshape(self):
        assets = self.add(self.root, "asset")
        self.add(assets, "mesh", name="pebble", vertex=self.near(0.12, (40, 3)))
        self.add(assets, "hfield", name="hills", nrow=5, ncol=7, size=[1, 0.8, 0.15, 0.1], elevation=self.near(1, 35))
        self.add(self.root.find("worldbody"), "geom", type="hfield", hfield="hills", pos=[0, 0, -0.02])
        for geom in self.root.findall(".//body/geom"):
            kind = self.pick("capsule", "ellipsoid", "cylinder", "box", "mesh")
            geom.attrib |= {"type": kind, "contype": "3", "conaffinity": "3"}
            if kind == "mesh":
                geom.set("mesh", "pebble")

    def equalities(self):
        (first, second), soft = self.two(self.sites), {"solref": [0.05, 1], "solimp": [0.3, 0.8, 0.5, 0.5, 2]}
        bodies = {"body1": "b2", "body2": self.pick("world", "b0", "b1"), "anchor": self.near(0.1)}
        joints = dict(zip(("joint1", "joint2"), self.two(self.scalars), strict=False))
        listed = [
            ("joint", joints | {"polycoef": self.near(0.3, 5)}),
            ("tendon", {"tendon1": "t0"} | self.some(tendon2="t1", polycoef=self.near(0.3, 5))),
            ("connect", self.pick(bodies, {"site1": first, "site2": second})),
            ("weld", self.pick(bodies, {"site1": first, "site2": "fixed"}) | self.some(torquescale=0.3)),
        ]
        group = self.add(self.root, "equality")
        for kind, values in listed:
            self.add(group, kind, **values, **soft, active=self.pick("true", "true", "false"))

    def pulls(self):
        """A spatial tendon, and actuators on it, on sites and on a ball joint."""
        values = self.some(range=[0, 0.5], stiffness=5, damping=1, frictionloss=0.2)
        rope = self.add(self.add(self.root, "tendon"), "spatial", name="rope", springlength=[0.1, 0.2], **values)
        anchors = ["fixed", "s0"]  # no force sensor may feel the rope, and those are on b1
        for site in anchors:
            self.add(rope, "site", site=site)
        if self.chance(0.5):
            self.add(rope, "pulley", divisor=2)
            for site in reversed(anchors):
                self.add(rope, "site", site=site)
        group, servo = self.add(self.root, "actuator"), {"kp": 3, "kv": 0.2}
        self.add(group, "position", tendon="rope", **servo)
        self.add(group, "motor", site=self.pick(*self.sites), gear=self.near(1, 6))
        for gear in ([*self.near(1), 0, 0, 0], [0, 0, 0, *self.near(0.3)]):
            site, reference = self.two([*self.sites, "fixed"])
            self.add(group, "position", site=site, refsite=reference, gear=gear, **servo)
        for name in (name for name, kind in self.joints.items() if kind == "ball"):
            self.add(group, "position", joint=name, gear=self.near(0.3), **servo)

    def force_sensors(self):
        pad = self.root.find(".//site[@name='s1']")
        pad.attrib |= {"type": self.pick("sphere", "capsule", "ellipsoid", "cylinder", "box"), "size": ".12 .1 .15"}
        listed = [(kind, {"site": "s1"}) for kind in ("touch", "accelerometer", "force", "torque", "magnetometer")]
        listed += [(kind, {"objtype": "geom", "objname": "g3"}) for kind in ("framelinacc", "frameangacc")]
        listed += [("actuatorfrc", {"actuator": "a2"}), ("jointactuatorfrc", {"joint": self.scalars[0]})]
        listed += [("subtreeangmom", {"body": "b0"})]
        listed += [(kind, {"geom1": "g2", "body2": "b1", "cutoff": 0.3}) for kind in ("distance", "normal", "fromto")]
        self.root.find("contact/pair").set("gap", "0")
        fields = "found force torque dist pos normal tangent"
        for reduction in ("mindist", "maxforce", "netforce"):
            named = self.pick({"body1": "b1"}, {"subtree2": "b0"}, {"body1": "b2", "geom2": "g0"}, {})
            listed.append(("contact", named | {"reduce": reduction, "data": fields}))
        group = self.add(self.root, "sensor")
        for number, (kind, values) in enumerate(listed):
            self.add(group, kind, name=f"late {kind}{number}", **values)
