"""Collisions, the required clearance, and the rule of contact of docs/safety.md."""

import numpy as np

from referee.rules import Violation

_TOUCH = 6e-5  # metres within which two things touch, with room for Coal's rounding
_SLIDE = 5e-3  # metres that they may travel before they are free, on top of twice their depth


class ContactCheck:
    """Who touches in one motion, when, how deep and for how far.

    `gripping` are the pairs of an object and a link that count as holding it. `released` are those that have just
    stopped counting so, and may still touch at the start.
    """

    def __init__(self, motion, rules, gripping, released):
        self._motion, self._rules, self._released = motion, rules, released
        self.violations, self.slides = [], []
        for pair in motion.near_pairs(rules.required_clearance + _TOUCH):
            if pair.names not in gripping:
                self.violations += self._check(pair)

    def _check(self, pair):
        obstacles = self._motion.obstacles
        in_scene = any(name in obstacles and obstacles[name].link is None for name in pair.names)
        clearance = self._rules.required_clearance if in_scene else 0.0
        gaps = pair.distances(clearance + _TOUCH)
        if gaps.min() > max(clearance - 1e-6, 0):
            return
        at_start, at_end = self._allowed_depths(pair)
        if at_start and gaps[0] >= -at_start - _TOUCH and np.ptp(pair.relative_poses(), axis=0).max() <= 1e-9:
            return  # it rests throughout
        may_touch, may_be_near = np.zeros((2, len(gaps)), bool)
        for allowed, states in ((at_start, np.arange(len(gaps))), (at_end, np.arange(len(gaps))[::-1])):
            if allowed and gaps[states[0]] <= allowed + _TOUCH:
                may_be_near[_leading(states, gaps < clearance)] = True
                touching = _leading(states, gaps <= _TOUCH)
                if len(touching) < len(gaps):
                    may_touch[touching] = True
                    yield from self._check_parting(pair, gaps, touching, allowed)
        if (hits := (gaps <= 0) & ~may_touch).any():
            time, depth = self._motion.times[hits.argmax()], -gaps[hits].min()
            yield Violation("collision", f"{pair} touch at {time:.3f} s, and get {depth:.3g} m deep")
        elif (near := (gaps < clearance - 1e-6) & ~may_be_near).any():
            yield Violation("clearance", f"{pair} come within {gaps[near].min():.3g} m, not {clearance:g}")

    def _allowed_depths(self, pair):
        """Return how deep a pair may be at the start and at the end. Zero means that it must be free."""
        rules = self._rules
        if pair.names <= self._motion.obstacles.keys():
            return rules.resting_depth, rules.resting_depth
        return max(rules.escape_depth, rules.resting_depth if pair.names in self._released else 0), 0

    def _check_parting(self, pair, gaps, touching, allowed):
        """`touching` are the states in contact, from an end of the motion inwards."""
        if not (overlaps := np.flatnonzero(gaps[touching] <= 0)).size:
            return
        states = touching[: overlaps[-1] + 1]
        depths, slide = -gaps[states], pair.slide(states)
        self.slides.append((pair.names, slide))
        if depths[0] > allowed + _TOUCH:
            yield Violation("depth", f"{pair} are {depths[0]:.3g} m deep at an end, and {allowed:g} is allowed")
        if (deeper := (depths - np.minimum.accumulate(depths)).max()) > _TOUCH:
            yield Violation("deeper", f"{pair} go {deeper:.3g} m deeper than they have been")
        if slide > _SLIDE + 2 * max(depths[0], 0) + _TOUCH:
            yield Violation("slide", f"{pair} slide by {slide:.3g} m")


def _leading(states, holds):
    """Return the first of the states, for as long as something holds."""
    return states[np.logical_and.accumulate(holds[states])]
