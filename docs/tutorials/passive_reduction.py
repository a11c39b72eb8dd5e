"""
The most accurate passive model of an order
===========================================

Reducing first and repairing afterwards keeps poles that were chosen with no thought of passivity. On a
ladder circuit that nearly doubles the error. With the poles free, most of that comes back.
"""

import matplotlib.pyplot as plt
import numpy as np
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.h2 import IRKAReductor

from klap_pymor import PassiveH2Reductor, check_passivity, passivate

set_log_levels({"pymor": "ERROR"})

# %%
# Fifty capacitors to ground, with a lossy coil after each. The input is the current into the first, and the
# output its voltage.

n = 100
losses = np.tile([0.0, 1.0], n // 2)
losses[-1] = 2
A = 5 * (np.eye(n, k=1) - np.eye(n, k=-1) - np.diag(losses))
fom = LTIModel.from_matrices(A, np.eye(n, 1), 5 * np.eye(1, n))

# %%
# IRKA gives the least error at order 6, but its model is not passive.

irka = IRKAReductor(fom).reduce(6)
repaired = passivate(irka)

reductor = PassiveH2Reductor(fom)
free = reductor.reduce(6)
print(reductor.result)

for name, rom in [("IRKA", irka), ("IRKA, then passivate", repaired), ("PassiveH2Reductor", free)]:
    print(f"{name:22} error {(fom - rom).h2_norm():.3e}, passive: {bool(check_passivity(rom))}")

# %%
# The model comes in coordinates in which its energy is x'x/2, so its port-Hamiltonian form has E = I.

print("E = I:", np.allclose(reductor.to_ph().to_matrices()[6], np.eye(6)))

reductor.result.plot()
plt.show()
