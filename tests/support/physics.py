"""Finite-element models of coupled and constrained physics, in SI units and at any mesh size.

Each is a `Physics`: the matrices (A, B, C, D, E) as a user would assemble them, and frequencies of interest.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import skfem as fem
from scipy.sparse.linalg import splu
from skfem.helpers import curl, div, dot, grad, sym_grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.poisson import laplace, mass, vector_laplace

from .large import bar

vector_mass = fem.BilinearForm(lambda u, v, _: dot(u, v))
divergence = fem.BilinearForm(lambda u, q, _: div(u) * q)


@dataclass(frozen=True)
class Physics:
    model: tuple
    omega: np.ndarray

    def at(self, omega):
        """By direct solves, with rows and columns scaled to unit maxima, and one step of refinement."""
        A, B, C, D, E = self.model
        responses = []
        for w in omega:
            M = sp.csr_array(1j * w * E - A)
            rows = columns = np.ones(len(B))
            for _ in range(8):
                scaled = abs(M) * rows[:, None] * columns
                rows, columns = (
                    x / scaled.max(axis=k).toarray() ** 0.5 for x, k in ((rows, 1), (columns, 0))
                )
            lu = splu(sp.csc_array(M * rows[:, None] * columns))
            x = 0j * B
            for _ in range(2):
                x = x + columns[:, None] * lu.solve(rows[:, None] * (B - M @ x))
            responses.append(C @ x + D)
        return np.array(responses)


def blocks(rows):
    return sp.block_array([[M if M is None else sp.csr_array(M) for M in row] for row in rows], format="csr")


def padded(M, size):
    return sp.block_diag([M, sp.csr_array((size - M.shape[0],) * 2)], format="csr")


def first_order(A, B, E, omega, C=None):
    B = np.pad(B, ((0, A.shape[0] - len(B)), (0, 0)))
    model = A, B, B.T if C is None else C, np.zeros((B.shape[1],) * 2), padded(E, len(B))
    return Physics(model, omega)


def second_order(M, D, K, B, omega, doubled=True):
    """From forces to velocities. The unknowns beyond the size of M have no mass.

    If `doubled`, they get velocities like all the others, as in pyMOR. Else they follow the state [q; v].
    """
    n, size = M.shape[0], K.shape[0]
    K, B = sp.csr_array(K), np.pad(B, ((0, size - len(B)), (0, 0)))
    if doubled:
        n, M, D = size, padded(M, size), padded(D, size)
    I = sp.eye_array(n)
    A = blocks([[None, I, None], [-K[:n, :n], -D, -K[:n, n:]], [-K[n:, :n], None, -K[n:, n:]]])
    return first_order(A, np.r_[0 * B[:n], B], sp.block_diag([I, M]), omega)


def strip(size, length, height):
    return fem.MeshQuad.init_tensor(np.linspace(0, length, 6 * size + 1), np.linspace(0, height, size + 1))


def cantilever(mesh, young, density):
    """The basis, its free unknowns, M, K, and a force across the tip."""
    basis = fem.Basis(mesh, fem.ElementVector(fem.ElementQuad1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == mesh.p[0].min()))
    M, K = (
        sp.csr_array(form.assemble(basis))[free][:, free]
        for form in (vector_mass, linear_elasticity(*lame_parameters(young, 0.3)))
    )
    force = 1.0 * (free == basis.nodal_dofs[1, mesh.p.sum(axis=0).argmax()])
    return basis, free, density * M, K, force[:, None]


def piezo_beam(size, doubled=True, electrode=False):
    """A PZT beam whose lower face is earthed. The second port feeds a current into a point of the upper."""
    mesh = strip(size, 0.03, 0.002)
    u, free, M, K, B = cantilever(mesh, 6.6e10, 7700)
    potential = u.with_element(fem.ElementQuad1())
    live = potential.complement_dofs(potential.get_dofs(lambda x: x[1] == 0))

    @fem.BilinearForm
    def piezoelectric(phi, v, _):
        strain, field = sym_grad(v), grad(phi)
        return (15.8 * strain[1, 1] - 5.4 * strain[0, 0]) * field[1] + 24.6 * strain[0, 1] * field[0]

    coupling = sp.csr_array(piezoelectric.assemble(potential, u))[free][:, live]
    whole = blocks([[K, coupling], [coupling.T, -8e-9 * laplace.assemble(potential)[live][:, live]]])
    physics = second_order(M, 300 * M + 2e-8 * K, whole, B, np.geomspace(1e3, 4e5, 60), doubled)
    if not electrode:
        return physics
    A, B, _, _, E = physics.model
    point = np.eye(1, len(B), len(B) - 1)  # the last potential's equation
    voltage = np.eye(1, len(B), whole.shape[0] - 1) if doubled else point
    # The charge is one more state. The impedance is put in the units of the mechanical port.
    A, E = blocks([[A, -point.T], [None, [[0.0]]]]), sp.block_diag([E, [[1.0]]])
    B, C = (sp.block_diag(pair).toarray() for pair in ((B, [[1e-4]]), (B.T, [[0.0]])))
    C[1, :-1] = 1e-4 * voltage
    return first_order(A, B, E, physics.omega, C)


def contact(size, doubled=True):
    """A steel cantilever that rests on a stiffer one. Lagrange multipliers keep their faces together."""
    mesh = strip(size, 0.6, 0.04)
    (u, free, M, K, B), (*_, other_M, other_K, _) = (
        cantilever(mesh, *x) for x in ((2e11, 7850), (6e11, 15e3))
    )
    faces = [np.isin(free, u.get_dofs(lambda x, y=y: x[1] == y).all("u^2")) for y in (0, 0.04)]
    I = sp.eye_array(len(free), format="csr")
    gap = blocks([[I[faces[0]], -I[faces[1]]]])
    M, K = sp.block_diag([M, other_M]), sp.block_diag([K, other_K])
    whole = blocks([[K, gap.T], [gap, None]])
    return second_order(M, 20 * M + 1e-6 * K, whole, B, np.geomspace(100, 2e4, 60), doubled)


def free_strip(size):
    """A steel strip without supports, of which a Lagrange multiplier ties two nodes."""
    u = fem.Basis(strip(size, 0.6, 0.04), fem.ElementVector(fem.ElementQuad1()))
    M, K = 7850 * vector_mass.assemble(u), linear_elasticity(*lame_parameters(2e11, 0.3)).assemble(u)
    tie = np.eye(1, u.N, u.nodal_dofs[0, 0]) - np.eye(1, u.N, u.nodal_dofs[0, 1])
    whole = blocks([[K, tie.T], [tie, None]])
    return second_order(M, 1e-6 * K, whole, np.eye(u.N, 1, 1 - u.N), np.geomspace(100, 5e4, 60))


def free_piezo_bar(elements):
    """A PZT bar without supports, which is earthed at one end and pushed at the other."""
    M, _, K, B = bar(elements, is_free=True)
    K = 6.6e8 * K
    coupling, permittivity = (K * (each / 6.6e10) for each in (15, 1e-8))
    whole = blocks([[K, coupling[:, 1:]], [coupling[:, 1:].T, -permittivity[1:, 1:]]])
    return second_order(0.77e-2 * M, 2e-8 * K, whole, B[:, :1], np.geomspace(1e4, 5e6, 60))


def channel(size, speed=0.0):
    """Water in a channel of 1 mm, from the pressure at the inlet to the flow. It may be carried along."""
    mesh = fem.MeshTri.init_tensor(np.linspace(0, 3e-3, 3 * size + 1), np.linspace(0, 1e-3, size + 1))
    u = fem.Basis(mesh, fem.ElementVector(fem.ElementTriP2()))
    free = u.complement_dofs(u.get_dofs(lambda x: (x[1] == 0) | (x[1] == 1e-3)))
    carried = fem.BilinearForm(lambda u, v, _: dot(grad(u)[:, 0], v) - dot(u, grad(v)[:, 0]))
    K, M, N = (
        sp.csr_array(form.assemble(u))[free][:, free] for form in (vector_laplace, vector_mass, carried)
    )
    constraint = divergence.assemble(u, u.with_element(fem.ElementTriP1()))[:, free]
    inlet = fem.LinearForm(lambda v, _: v[0]).assemble(u.boundary(lambda x: x[0] == 0))
    A = blocks([[-1e-3 * K - 500 * speed * N, constraint.T], [constraint, None]])
    return first_order(A, inlet[free, None], 1e3 * M, np.geomspace(0.1, 1e4, 60))


def mixed_heat(size):
    """Conduction in a copper plate, with the heat flux as an unknown of its own, which stores nothing."""
    mesh = fem.MeshTri.init_tensor(*2 * [np.linspace(0, 0.1, 3 * size + 1)])
    flux = fem.Basis(mesh, fem.ElementTriRT0())
    cells = flux.with_element(fem.ElementTriP0())
    outflow = divergence.assemble(flux, cells)
    heaters = [fem.LinearForm(lambda v, w, x=x: v * (abs(w.x - x).max(axis=0) < 0.02)) for x in (0.03, 0.06)]
    B = np.array([heater.assemble(cells) for heater in heaters]).T
    A = blocks([[None, -outflow], [outflow.T, -vector_mass.assemble(flux) / 400]])
    return first_order(A, B, 3.4e6 * mass.assemble(cells), np.geomspace(1e-3, 1e2, 60))


def eddy_currents(size, by_voltage=True):
    """A coil of 2 Ω in air beside an aluminium block: its admittance, or else its impedance."""
    mesh = fem.MeshTri.init_tensor(*2 * [np.linspace(0, 0.1, 5 * size + 1)])
    basis = fem.Basis(mesh, fem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    conducting = fem.BilinearForm(
        lambda u, v, w: 3.5e7 * u * v * (w.x[0] > 0.06) * (abs(w.x[1] - 0.05) < 0.03)
    )
    M, K = (sp.csr_array(form.assemble(basis))[free][:, free] for form in (conducting, laplace))
    turns = fem.LinearForm(lambda v, w: 2e5 * v * (abs(w.x[0] - 0.03) < 0.01) * (abs(w.x[1] - 0.05) < 0.01))
    winding = turns.assemble(basis)[free, None]
    # The potential and the coil's current, and then its voltage if the current is given.
    A = blocks([[-K / (4e-7 * np.pi), winding], [None, [[-2.0]]]])
    E = blocks([[M, None], [winding.T, [[0.0]]]])
    if not by_voltage:
        last = np.eye(1, A.shape[0], len(free))
        A = blocks([[A, last.T], [-last, None]])
    return first_order(A, np.eye(A.shape[0], 1, 1 - A.shape[0]), E, np.geomspace(1, 1e5, 60))


def lossy_cavity(size):
    """Maxwell's equations in edge elements. The current has a divergence, so conduction gives a DC value."""
    mesh = fem.MeshTri.init_tensor(np.linspace(0, 0.3, size + 1), np.linspace(0, 0.2, size + 1))
    edges = fem.Basis(mesh, fem.ElementTriN1())
    free = edges.complement_dofs(edges.get_dofs())
    curls = fem.BilinearForm(lambda u, v, _: curl(u) * curl(v))
    M, K = (sp.csr_array(form.assemble(edges))[free][:, free] for form in (vector_mass, curls))
    current = fem.LinearForm(lambda v, w: v[1] * np.exp(-((w.x[0] - 0.1) ** 2 + (w.x[1] - 0.07) ** 2) / 9e-4))
    B = current.assemble(edges)[free, None]
    return second_order(8.85e-12 * M, 0.1 * M, K / 1.257e-6, B, np.geomspace(1e8, 1e10, 60))


def thermoelastic_beam(size):
    """A silicon beam of 0.2 mm that is damped by its own heat flow. The coupling is unsymmetric."""
    mesh = strip(size, 2e-4, 1e-5)
    u, free, M, K, B = cantilever(mesh, 1.6e11, 2330)
    heat = u.with_element(fem.ElementQuad1())
    inner = heat.complement_dofs(heat.get_dofs(lambda x: x[0] == 0))
    capacity, conduction = (form.assemble(heat)[inner][:, inner] for form in (mass, laplace))
    expansion = 1e6 * divergence.assemble(u, heat)[inner][:, free]
    I = sp.eye_array(len(free))
    A = blocks([[None, I, None], [-K, -2e4 * M, expansion.T], [None, -293 * expansion, -150 * conduction]])
    E = sp.block_diag([I, M, 1.6e6 * capacity])
    return first_order(A, np.r_[0 * B, B], E, np.geomspace(2e5, 1e8, 60))


def consolidation(size):
    """Biot's soil without inertia, from the water that a well injects to the pressure there."""
    mesh = fem.MeshTri.init_tensor(*2 * [np.linspace(0, 10, 2 * size + 1)])
    u = fem.Basis(mesh, fem.ElementVector(fem.ElementTriP2()))
    p = u.with_element(fem.ElementTriP1())
    free, wet = (x.complement_dofs(x.get_dofs(lambda z, y=y: z[1] == y)) for x, y in ((u, 0), (p, 10)))
    K = linear_elasticity(*lame_parameters(3e7, 0.3)).assemble(u)[free][:, free]
    coupling = divergence.assemble(u, p)[wet][:, free]
    storage, seepage = (form.assemble(p)[wet][:, wet] for form in (mass, laplace))
    well = fem.LinearForm(lambda v, w: v * np.exp(-((w.x - 4) ** 2).sum(axis=0))).assemble(p)[wet, None]
    A = blocks([[-1e-10 * seepage, None], [coupling.T, -K]])
    E = blocks([[2e-10 * storage, coupling], [None, 0 * K]])
    return first_order(A, well, E, np.geomspace(1e-6, 1e-1, 60))


def duct(size):
    """A clamped steel strip that closes a duct of water. Its u-p form is unsymmetric."""
    solid = strip(size, 0.3, 0.01)
    u, free, M, K, B = cantilever(solid, 2e11, 7850)
    mesh = fem.MeshQuad.init_tensor(np.unique(solid.p[0]), np.linspace(-0.4, 0, 2 * size + 1))
    water = fem.Basis(mesh, fem.ElementQuad1())
    surface, end = (sp.csr_array(mass.assemble(water.boundary(lambda x, y=y: x[1] == y))) for y in (0, -0.4))
    lifted = sp.eye_array(u.N, format="csr")[free][:, u.nodal_dofs[1, solid.p[1] == 0]]
    wetted = lifted @ surface[mesh.p[1] == 0]
    inertia = blocks([[M, None], [1e3 * wetted.T, mass.assemble(water) / 1480**2]])
    damping = sp.block_diag([30 * M + 1e-6 * K, end / 1480 / 5])
    stiffness = blocks([[K, -wetted], [None, laplace.assemble(water)]])
    return second_order(inertia, damping, stiffness, B, np.geomspace(30, 2e4, 60))


# name: (the model at a mesh size, an order that suits it)
KINDS = {
    "piezo_beam": (piezo_beam, 12),
    "piezo_beam_compact": (lambda size: piezo_beam(size, doubled=False), 12),
    "piezo_electrode": (lambda size: piezo_beam(size, electrode=True), 15),
    "contact": (contact, 12),
    "contact_compact": (lambda size: contact(size, doubled=False), 12),
    "stokes": (channel, 4),
    "oseen": (lambda size: channel(size, speed=0.05), 4),
    "mixed_heat": (mixed_heat, 8),
    "eddy_admittance": (eddy_currents, 4),
    "eddy_impedance": (lambda size: eddy_currents(size, by_voltage=False), 4),
    "thermoelastic": (thermoelastic_beam, 12),
    "consolidation": (consolidation, 4),
    "duct": (duct, 16),
}
