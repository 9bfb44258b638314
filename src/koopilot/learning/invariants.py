"""Readings that are tied to each other, as a sine and a cosine are, or the parts of a quaternion.

The data then lie on a surface, and say nothing of what happens beside it. A network is free to be
unstable there, and a prediction that strays by a rounding error runs away. So the learner is also
shown states just off the surface, whose successors lie nearer to it.
"""

import numpy as np

from koopilot.data.samples import Pairs

TIED = 1e-4  # of the standard deviation: what is left of a quadratic that vanishes on the data
OFFSET = 0.03  # of the standard deviation: enough to outweigh the network's errors, and still near
RETURN = 0.5  # of the offset is left after a step
MOST_STATES = 20  # beyond which there are too many products to search


def beside_the_surface(pairs: Pairs, rng: np.random.Generator) -> Pairs | None:
    """These pairs of standardised states, moved off it. None if the states are not tied."""
    s, v, following = pairs
    size = s.shape[1] + 1
    first, second = np.triu_indices(size)
    if size > MOST_STATES or len(s) < 4 * len(first):
        return None
    before, after = (np.c_[x, np.ones(len(x))] for x in (s, following))
    _, strengths, directions = np.linalg.svd(before[:, first] * before[:, second], False)
    ties = directions[strengths < TIED * np.sqrt(len(s))]
    if not len(ties):
        return None
    forms = np.zeros((len(s), size, size))  # for each pair, a random blend of the ties
    forms[:, first, second] = rng.normal(size=(len(s), len(ties))) @ ties
    normals = (((forms + forms.mT) @ x[..., None])[:, :-1, 0] for x in (before, after))
    out, back = (one / (np.linalg.norm(one, axis=1, keepdims=True) + 1e-12) for one in normals)
    return Pairs(s + OFFSET * out, v, following + RETURN * OFFSET * back)
