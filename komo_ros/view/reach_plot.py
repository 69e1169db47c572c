"""The figure of `komo reach`: the cell from above and from the side, its poses, and how good each base position is."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from komo_ros.collision.scene import Obstacle
from komo_ros.common.arrays import Array
from komo_ros.common.errors import Status, optional
from komo_ros.description.shapes import Box, Cylinder, Mesh, PointCloud, Sphere
from komo_ros.planning.reach import BaseRating, ReachedPoses, ReachProblem
from komo_ros.view.items import OBSTACLE, spheres_of, triangles_of
from komo_ros.view.plot import verbatim

_ABOVE, _SIDE = [0, 1], [0, 2]
_MOST_PIECES = 3000  # triangles or points that are drawn of one obstacle
_ROOM = 0.25  # metres around the poses and the base positions
_LONE_CELL = 0.1  # metres that a grid with one value along an axis is drawn wide
_MARKS = {
    Status.SUCCESS: ("o", "limegreen"),
    Status.GOAL_UNREACHABLE: ("X", "red"),
    Status.GOAL_IN_COLLISION: ("s", "darkorange"),
    Status.GOAL_OUT_OF_LIMITS: ("v", "magenta"),
}
FAILURES = {
    Status.GOAL_UNREACHABLE: "out of reach",
    Status.GOAL_IN_COLLISION: "in collision",
    Status.GOAL_OUT_OF_LIMITS: "too heavy",
}


def _polygons(obstacle: Obstacle, seen: list[int]) -> Sequence[Array]:
    """Return the outline of a primitive, or the pieces of a mesh or a cloud, along two axes of the cell."""
    shape, T = obstacle.shape, obstacle.pose.matrix[seen]
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if isinstance(shape, Mesh):
        return list(triangles_of(shape, _MOST_PIECES) @ T[:, :3].T + T[:, 3])
    if isinstance(shape, PointCloud):
        centers, radius = spheres_of(shape, _MOST_PIECES)
        return list((centers @ T[:, :3].T + T[:, 3])[:, None] + radius * circle[::4])
    if isinstance(shape, Box):
        points = (np.array(list(np.ndindex(2, 2, 2))) - 0.5) * shape.size @ T[:, :3].T
    else:
        end = T[:, 2] * (0.0 if isinstance(shape, Sphere) else shape.height / 2)
        rim = shape.radius * (circle @ T[:, :2].T if isinstance(shape, Cylinder) else circle)
        points = np.vstack([rim - end, rim + end])
    return [points[ConvexHull(points, qhull_options="QJ").vertices] + T[:, 3]]


def _edges(values: Array) -> Array:
    half = (values[1] - values[0] if len(values) > 1 else _LONE_CELL) / 2
    return np.append(values - half, values[-1] + half)


def _grid(axes: Any, ratings: Sequence[BaseRating], field: str, label: str, **colors: Any) -> None:
    """Colour each position by the best of its heights and yaws. One at which all of those hit the scene is grey."""
    (xs, columns), (ys, rows) = (np.unique([r.base[k] for r in ratings], return_inverse=True) for k in _ABOVE)
    values, blocked = np.full((2, len(ys), len(xs)), np.nan)
    for rating, row, column in reversed(list(zip(ratings, rows, columns, strict=True))):
        value = None if rating.contact else getattr(rating, field)
        values[row, column], blocked[row, column] = np.nan if value is None else value, 1 if rating.contact else np.nan
    axes.pcolormesh(_edges(xs), _edges(ys), blocked, cmap="Greys", vmin=0, vmax=2.2)
    bar = axes.figure.colorbar(axes.pcolormesh(_edges(xs), _edges(ys), values, **colors), label=label, shrink=0.8)
    bar.ax.yaxis.get_major_locator().set_params(integer=field == "reached")


def plot_reach(
    problems: Sequence[ReachProblem],
    reached: Sequence[ReachedPoses],
    ratings: Sequence[BaseRating],
    title: str,
    path: Path,
) -> None:
    """Write the figure. The `ratings` are ranked, and `reached` is from the first."""
    views = [(_ABOVE, "From above")] * (1 + (len(ratings) > 1)) + [(_SIDE, "From the side")]
    figure = optional("matplotlib.figure", "plot").Figure(figsize=(6.5 * len(views), 6.5), layout="constrained")
    verbatim(figure.suptitle(title))
    points, panels = np.vstack([problem.poses[:, :3, 3] for problem in problems]), figure.subplots(1, len(views))
    statuses, best = np.concatenate([each.found.statuses for each in reached]), ratings[0].base
    shown = np.vstack([points, [rating.base[:3] for rating in ratings]])
    spans = np.column_stack([shown.min(axis=0) - _ROOM, shown.max(axis=0) + _ROOM])
    obstacles = dict.fromkeys(o for problem in problems for o in problem.request.scene.obstacles if not o.link)
    collection = optional("matplotlib.collections", "plot").PolyCollection
    for axes, (seen, name) in zip(panels, views, strict=True):
        shapes = [_polygons(obstacle, seen) for obstacle in obstacles]
        outlines = [polygons[0] for polygons in shapes if len(polygons) == 1]
        pieces = [polygon for polygons in shapes if len(polygons) > 1 for polygon in polygons]
        axes.add_collection(collection(outlines + pieces, facecolor=(*OBSTACLE[:3], 0.2), lw=0, zorder=0))
        for polygons, width in ((outlines, 0.8), (pieces, 0.05)):  # over the grid, which a mesh must not hide
            axes.add_collection(collection(polygons, facecolor="none", edgecolor="saddlebrown", lw=width, zorder=2))
        for status, (marker, color) in _MARKS.items():
            label = FAILURES.get(status, "reached")
            if len(own := points[statuses == status][:, seen]):
                axes.scatter(*own.T, 40, color, marker=marker, edgecolors="black", lw=0.5, label=label, zorder=3)
        axes.scatter(best[seen[0]], best[seen[1]], 300, "gold", marker="*", edgecolors="black", label="base", zorder=4)
        if seen == _ABOVE:
            axes.arrow(
                *best[:2], 0.12 * np.cos(best.yaw), 0.12 * np.sin(best.yaw), width=0.005, color="black", zorder=3
            )
        axes.set(title=name, xlabel="x, m", ylabel=f"{'xyz'[seen[1]]}, m", aspect="equal")
        axes.set(xlim=spans[seen[0]], ylim=spans[seen[1]])
    if len(ratings) > 1:
        _grid(panels[0], ratings, "reached", "poses reached", cmap="Blues", vmin=0, vmax=len(points))
        _grid(panels[1], ratings, "margin", "margin at the worst pose", cmap="Purples", vmin=0)
        panels[0].set_title("Poses reached from each base position")
        panels[1].set_title("Margin, where the most are reached")
        if any(rating.contact for rating in ratings):
            panels[-1].scatter([], [], 100, "darkgray", marker="s", label="the base hits the scene")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=90)
