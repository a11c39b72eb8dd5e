"""
Reduce, then passivate, in pyMOR
================================

Balanced truncation and IRKA give accurate models of a passive system, but not passive ones. KLAP repairs
them for a cost far below the reduction error, and ends in a port-Hamiltonian model.
"""

import matplotlib.pyplot as plt
import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.bt import BTReductor, PRBTReductor
from pymor.reductors.h2 import IRKAReductor

from klap_pymor import KLAPReductor, check_passivity

set_log_levels({"pymor": "ERROR"})

# %%
# A chain of 50 masses, springs and dampers is passive. Its reduction to 12 states is not.

fom = msd_example(100, 2, as_lti=True)
rom = BTReductor(fom).reduce(12)
print("Full model:   ", check_passivity(fom))
print("Reduced model:", check_passivity(rom))

# %%
# KLAP changes only the output matrix. The lower bound proves that no other choice is closer.

reductor = KLAPReductor(rom)
passive = reductor.reduce()
print(reductor.result)

# %%
# The cost stands beside the reduction error, here and for IRKA. Positive-real balanced truncation (PRBT)
# is passive by construction, but needs an invertible D + Dᵀ, so it gets a small D that is not counted.

print(f"\n{'H2 norms':16}{'reduction error':>17}{'passivation cost':>18}{'total error':>13}")
for name, reduced in [("BT, 12 states", rom), ("IRKA, 6 states", IRKAReductor(fom).reduce(6))]:
    klap = KLAPReductor(reduced)
    total = (fom - klap.reduce()).h2_norm()
    print(f"{name:16}{(fom - reduced).h2_norm():17.3e}{klap.result.error:18.3e}{total:13.3e}")

prbt = PRBTReductor(fom.with_(D=NumpyMatrixOperator(1e-6 * np.eye(2))))
for order in (12, 6):
    error = (fom - prbt.reduce(order).with_(D=None)).h2_norm()
    print(f"{f'PRBT, {order} states':16}{error:17.3e}{'none':>18}{error:13.3e}")

# %%
# The storage function gives the port-Hamiltonian form, with the same transfer function. Its energy
# matrix is positive definite, and its dissipation matrix is semidefinite to rounding.

J, R, G, P, S, N, E, Q = reductor.to_ph().to_matrices()
print(f"\nLeast eigenvalue of the energy matrix:      {np.linalg.eigvalsh(E)[0]:.1e}")
print(
    f"Least eigenvalue of the dissipation matrix: {np.linalg.eigvalsh(np.block([[R, P], [P.T, S]]))[0]:.1e}"
)

reductor.result.plot()
plt.show()
