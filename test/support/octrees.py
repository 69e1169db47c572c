"""OctoMap's encodings the plain, recursive way. A tree is True (occupied), False (free), or a dict of its children."""

import struct

import numpy as np


def tree_of(leaves):
    """Return the tree of (indices, level, occupied), where indices count cells from the origin."""
    root = {}
    for indices, level, occupied in leaves:
        path = [sum((int(index) + 2**15 >> bit & 1) << k for k, index in enumerate(indices)) for bit in range(16)]
        node = root
        for child in path[:level:-1]:
            node = node.setdefault(child, {})
        node[path[level]] = occupied
    return root


def full(node):
    if not isinstance(node, dict):
        return struct.pack("<fB", 0.85 if node else -0.4, 0)
    return struct.pack("<fB", 0.85, sum(1 << k for k in node)) + b"".join(full(node[k]) for k in sorted(node))


def binary(node):
    kinds = sum((3 if isinstance(child, dict) else 1 + child) << 2 * k for k, child in node.items())
    return struct.pack("<H", kinds) + b"".join(binary(node[k]) for k in sorted(node) if isinstance(node[k], dict))


def occupied_leaves(data, is_binary):
    """Return the lowest corner and the level of each occupied leaf. Data that is no tree raises ValueError."""
    left, found = list(reversed(data)), set()

    def take(code):
        if len(left) < (size := struct.calcsize(code)):
            raise ValueError
        return struct.unpack(code, bytes(left.pop() for _ in range(size)))

    def read(corner, level):
        if is_binary:
            (bits,) = take("<H")
            kinds = [bits >> 2 * k & 3 for k in range(8)]
            is_bad = not level or (level == 16 and not bits)
        else:
            log_odds, bits = take("<fB")
            kinds = [3 * (bits >> k & 1) for k in range(8)]
            is_bad = not level if bits else np.isnan(log_odds)
            found.update([(corner, level)] * (not bits and log_odds >= 0))
        if is_bad:
            raise ValueError
        for k, kind in enumerate(kinds):
            child = kind > 1 and tuple(low + ((k >> axis & 1) << level - 1) for axis, low in enumerate(corner))
            if kind == 3:
                read(child, level - 1)
            elif kind == 2:
                found.add((child, level - 1))

    read((-(2**15),) * 3, 16)
    if left:
        raise ValueError
    return found
