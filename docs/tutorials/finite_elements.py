"""
A finite-element model, reduced to a tolerance
==============================================

You have a structure with thousands of unknowns, and need a small model of it to try a controller on.
This needs pyMOR: ``pip install ".[pymor]"``.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.models.iosys import SecondOrderModel
from pymor.reductors.h2 import IRKAReductor

from klap_pymor import PassiveH2Reductor

set_log_levels({"pymor": "ERROR"})

# %%
# The structure is a membrane with 40 × 30 bilinear elements, held at its edge. An actuator pushes on a patch,
# and a sensor reads the velocity of the same patch. Such a pair is passive.


def line(count, length):
    """The mass and the stiffness of a string, and a load on a part of it."""
    h, shape = length / count, (count - 1,) * 2
    mass = sp.diags([1, 4, 1], [-1, 0, 1], shape, dtype=float) * h / 6
    stiffness = sp.diags([-1, 2, -1], [-1, 0, 1], shape, dtype=float) / h
    return mass, stiffness, h * np.exp(-((np.arange(1, count) / count - 0.3) ** 2) / 0.02)


(mx, kx, bx), (my, ky, by) = line(40, 1.0), line(30, 0.7)
M, K = sp.kron(mx, my, "csc"), sp.kron(kx, my, "csc") + sp.kron(mx, ky, "csc")
B = 10 * np.kron(bx, by)[:, None]
fom = SecondOrderModel.from_matrices(M, 0.1 * M + 2e-3 * K, K, B, 0 * B.T, B.T.copy())

# %%
# Ask for the error that you need, and get the least order that has it.

reductor = PassiveH2Reductor(fom)
passive = reductor.reduce(target_error=0.2)
print(reductor.result)

# %%
# Now close the loop with a passive controller: a spring to the ground, which can only store energy. The real
# structure is stable with any such spring. A model from IRKA, of the same order, is not.

models = {"passive": passive, "IRKA": IRKAReductor(fom.to_lti()).reduce(passive.order)}
growth = {}
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for name, rom in models.items():
    A, b, c, _, E = rom.to_abcde_matrices(format="dense")
    A, b = (X if E is None else la.solve(E, X) for X in (A, b))
    loop = np.block([[A, -100 * b], [c, np.zeros((1, 1))]])  # the last state is the spring's stretch
    growth[name] = max(la.eigvals(loop).real[np.abs(la.eigvals(loop)) > 1e-2])
    print(f"With the {name} model, the loop's least stable oscillation has the real part {growth[name]:.3g}.")
    step, x, velocity = la.expm(0.01 * loop), np.r_[b[:, 0], 0], []
    for _ in range(3000):
        velocity.append(c[0] @ x[:-1])
        x = step @ x
    ax.plot(0.01 * np.arange(3000), velocity, label=name, linewidth=0.7, zorder=3 - len(growth))
ax.set(xlabel="time", ylabel="velocity after a blow", ylim=3 * velocity[0] * np.array([-1, 1]))
ax.legend()
plt.show()
