"""
From a channel's Touchstone file to an eye in SPICE
===================================================

You have the S parameters of a trace, and want to know whether 10 Gbit/s get through it. A simulator needs a
passive circuit for that. This needs scikit-rf (``pip install ".[skrf]"``), and ngspice for the last step.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skrf

import klap_skrf

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)

# %%
# In place of a measurement we generate one: 30 cm of lossy trace with a via at each end, from 25 MHz to
# 15 GHz, with some noise. As usual, there is no sample at 0 Hz.

f = np.arange(1, 601) * 25e6
s = 2j * np.pi * f
Z = s * 3.6e-7 + 3 + 2e-4 * np.sqrt(s)  # per metre
Y = s * 1.15e-10 * (1 + 0.008 * np.log((1e13 + s) / (1e4 + s)))
trace = skrf.media.DefinedGammaZ0(
    skrf.Frequency.from_f(f, unit="hz"), gamma=np.sqrt(Z) * np.sqrt(Y), z0=np.sqrt(Z / Y), z0_port=50
)
via = trace.shunt_capacitor(2e-13)
channel = via ** trace.line(0.3, "m") ** via
channel.s += 5e-4 * np.random.default_rng(0).normal(size=(600, 2, 2, 2)) @ [1, 1j]
channel.write_touchstone(str(folder / "channel"))

# %%
# Fit it, and write the subcircuit. On the command line that is ``klap passivate channel.s2p -o channel.sp``.
# The fit goes down to the noise, which is 7e-4 here, and no further.

fit, result = klap_skrf.fit_passive(skrf.Network(str(folder / "channel.s2p")), full_output=True)
print(result)
klap_skrf.write_spice(fit, folder / "channel.sp", noise=False)
result.plot()

# %%
# Send 127 random bits through it, between two terminations of 50 Ω.

BIT, EDGE = 100e-12, 30e-12
bits = np.r_[0, np.random.default_rng(1).integers(0, 2, 127)]
corners = " ".join(f"{k * BIT + EDGE:g} {2 * bit} {(k + 1) * BIT:g} {2 * bit}" for k, bit in enumerate(bits))
(folder / "eye.cir").write_text(f"""eye
.include channel.sp
V1 in 0 PWL(0 0 {corners})
R1 in near 50
X1 near far channel
R2 far 0 50
.control
tran 4p 14n
wrdata far.txt v(far)
quit
.endc
.end
""")

# %%
# The first bit arrives after the trace's delay of 2 ns. Laid over each other, the bits leave an open eye.

if shutil.which("ngspice"):
    subprocess.run(["ngspice", "-b", "eye.cir"], cwd=folder, check=True, capture_output=True)
    time, volts = np.loadtxt(folder / "far.txt").T
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
    left.plot(time * 1e9, volts)
    left.set(xlabel="time (ns)", ylabel="volts at the far end", xlim=(0, 6))
    window = np.linspace(0, 2 * BIT, 100)
    for start in np.arange(25, 137) * BIT:
        right.plot(window * 1e12, np.interp(start + window, time, volts), "C0", alpha=0.3)
    right.set(xlabel="time (ps)")
scratch.cleanup()
plt.show()
