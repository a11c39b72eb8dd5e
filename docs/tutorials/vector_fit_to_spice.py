"""
From a scikit-rf fit to SPICE
=============================

A vector fit can match its data to six digits and still have gain outside their band. This needs
scikit-rf: ``pip install ".[skrf]"``.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skrf
from skrf.vectorFitting import VectorFitting

import klap_skrf

# %%
# The ring slot's S parameters are known from 75 to 110 GHz.

fit = VectorFitting(skrf.data.ring_slot)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # scikit-rf's own notice that the fit is not passive
    fit.auto_fit()
print(klap_skrf.check_passivity(fit))

# %%
# With the same poles the best passive fit has a hundred times the error, and a warning says so. Three more
# poles, and the freedom to move them all, win that back.

passive, result = klap_skrf.passivate(fit, move_poles=True, add_poles=3, full_output=True)
print(f"RMS error: {fit.get_rms_error():.2e} before, {passive.get_rms_error():.2e} after")
print("Passive by scikit-rf's test:", passive.is_passive())

# %%
# It is an ordinary ``VectorFitting``, which ``write_spice`` exports. If ngspice is installed, it simulates
# the subcircuit between two 50 Ω terminations, where a source of 2 V makes the far voltage S21.

BENCH = """ring slot
.include ring_slot.sp
V1 in 0 DC 0 AC 2
R1 in p1 50
R2 p2 0 50
X1 p1 p2 ring_slot
.control
ac lin 25 60G 125G
wrdata s21.txt vdb(p2)
quit
.endc
.end
"""

simulated = None
with tempfile.TemporaryDirectory() as folder:
    klap_skrf.write_spice(passive, Path(folder, "ring_slot.sp"))
    if shutil.which("ngspice"):
        Path(folder, "bench.cir").write_text(BENCH)
        subprocess.run(["ngspice", "-b", "bench.cir"], cwd=folder, check=True, capture_output=True)
        simulated = np.loadtxt(Path(folder, "s21.txt"))

# %%
# The violations are gone, and the fit in the band is intact.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
result.plot(left)
f = np.linspace(60e9, 125e9, 300)
right.plot(fit.network.f / 1e9, fit.network.s_db[:, 1, 0], color="0.75", linewidth=6, label="data")
right.plot(f / 1e9, 20 * np.log10(abs(passive.get_model_response(1, 0, f))), label="passive fit")
if simulated is not None:
    right.plot(simulated[:, 0] / 1e9, simulated[:, 1], "k.", label="ngspice")
right.set(xlabel="frequency (GHz)", ylabel="S21 (dB)", title="Transmission")
right.legend()
plt.show()
