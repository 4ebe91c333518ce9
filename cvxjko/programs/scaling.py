"""Variables in which a conic solver sees every cell at about the same size."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cvxjko._validate import Floats
from cvxjko.geometry.diagram import Diagram
from cvxjko.geometry.numerics.matrices import components, scale_rows
from cvxjko.geometry.numerics.plane import norm

_LEVEL = 100  # edges this many times stiffer than others bind their points into a group


def phi_scaling(diagram: Diagram, frames: Floats) -> sparse.csr_array:
    """A map from variables to changes of φ along the basis.

    A unit change of a variable moves the edges that it touches by about their cells' widths. In
    clusters and thin domains some edges are far stiffer than others, so a variable moves a whole
    group of points, and groups nest.
    """
    edges, count = diagram.edges, diagram.sites.count
    if count == 1:  # cvxpy has no empty variable, so a lone point keeps one that does nothing
        return sparse.csr_array((0, 1))
    widths = norm(np.einsum("eij,ej->ei", frames[edges.owner], edges.normal))
    stiffness, index = edges.rate / widths, np.arange(count)
    members, leaders = [index], [index]
    threshold = stiffness[stiffness > 0].min() * _LEVEL
    while (stiff := stiffness > threshold).any():
        group = components(edges.owner[stiff], edges.other[stiff], count)
        members.append(index)
        leaders.append(np.unique(group, return_index=True)[1][group])
        threshold *= _LEVEL
    pairs = np.concatenate(members), np.concatenate(leaders)
    groups = sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, count)).sign()[:, 1:]
    columns = diagram.sites.coordinates @ groups
    motion = scale_rows(edges.basis_matrix, 1 / widths) @ columns
    return columns @ sparse.diags_array(
        1 / np.sqrt(np.bincount(motion.indices, motion.data**2, count - 1))
    )
