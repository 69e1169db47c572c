"""Packaging, for both pip and colcon."""

from glob import glob

from setuptools import find_packages, setup

EXTRAS = {
    "plot": ["matplotlib>=3.6"],
    "view": ["viser>=1.1.1"],
    "dask": ["distributed>=2024.1"],
    "pinocchio": ["pin>=3.0"],
}
# pytest 9 refuses Jazzy's launch_testing plugin.
TESTS = ["pytest>=7,<9", "example-robot-data>=4.0", "mujoco>=3.3", "wheel"]
CHECKS = ["ruff==0.17.8", "mypy==2.5.0", "import-linter>=2.0", "pytest-xdist", "types-PyYAML"]

setup(
    name="komo_ros",
    version="0.1.0",
    description="A motion planner built on k-order Markov trajectory optimization (KOMO).",
    python_requires=">=3.10",
    packages=find_packages(include=["komo_ros", "komo_ros.*"]),
    package_data={"komo_ros": ["data/*", "py.typed"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/komo_ros"]),
        ("share/komo_ros", ["package.xml"]),
        ("share/komo_ros/launch", glob("launch/*.launch.py")),
        ("share/komo_ros/config", glob("config/*")),
    ],
    install_requires=[
        "coverage>=7.6.1",  # Numba imports it if it is there, and fails on an older one, such as Ubuntu 24.04's
        "numba>=0.58,<0.69",  # its internals are used, and so are xacro's: raise these bounds after a test
        "numpy>=1.26",
        "pillow",
        "pycollada>=0.6",
        "pypcd4>=1.4",
        "python-fcl>=0.7",
        "pyyaml>=6",
        "scipy>=1.11",
        "trimesh>=4.0",
        "urdf-parser-py",
        "xacro<2.3",
    ],
    extras_require={
        **EXTRAS,
        "test": TESTS,
        "dev": [*TESTS, *CHECKS, *(name for extra in EXTRAS.values() for name in extra)],
    },
    entry_points={
        "console_scripts": [
            "komo = komo_ros.cli.main:main",
            "komo_planner = komo_ros.ros.planner_main:main",
            "komo_fake_hardware = komo_ros.ros.fake_hardware:main",
        ]
    },
)
