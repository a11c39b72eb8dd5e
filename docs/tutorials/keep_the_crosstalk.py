"""
Keep the crosstalk
==================

The RMS error hardly sees the small entries of S, so in dB the repair of a fit can be far off there.
Relative weights give the passive fit that is right in dB. This needs scikit-rf: ``pip install ".[skrf]"``.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import skrf
from scipy.linalg import expm
from skrf.vectorFitting import VectorFitting

import klap_skrf
from klap_core import Samples

# %%
# Two low-loss lines of 20 mm run side by side. Ports 1 and 2 are their near ends, and 3 and 4 their far ends.

f = np.r_[np.geomspace(2e6, 5e7, 8, endpoint=False), np.linspace(5e7, 6e9, 120)]
L = 3.5e-7 * np.array([[1, 0.1], [0.1, 0.7]])
C = 1.2e-10 * np.array([[1, -0.03], [-0.03, 1.3]])
I, O = np.eye(2), np.zeros((2, 2))
Y = []
for s in 2j * np.pi * f:
    T = expm(0.02 * np.block([[O, s * L + 5 * I], [s * C, O]]))
    across = np.linalg.inv(T[:2, 2:])
    Y.append(np.block([[T[2:, 2:] @ across, -across], [-across, across @ T[:2, :2]]]))
network = skrf.Network(f=f, f_unit="hz", y=np.array(Y), z0=50)

fit = VectorFitting(network)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # scikit-rf's own notice that the fit is not passive
    fit.vector_fit(0, 4, enforce_dc=False)

# %%
# The first call weighs all entries alike, and the second each sample by its own size.

plain = klap_skrf.passivate(fit)
relative = klap_skrf.passivate(fit, weight=Samples(2 * np.pi * f, network.s, "relative"))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
worst = {}
for ax, (i, name) in zip(axes, [(1, "Near-end crosstalk, S21"), (3, "Far-end crosstalk, S41")], strict=True):
    ax.plot(f / 1e9, network.s_db[:, i, 0], color="0.8", linewidth=7, label="data")
    for label, model, style in [
        ("fit", fit, "k:"),
        ("passive", plain, "C1"),
        ("passive, relative", relative, "C0"),
    ]:
        dB = 20 * np.log10(abs(model.get_model_response(i, 0, f)))
        ax.plot(f / 1e9, dB, style, label=label)
        worst[label] = max(worst.get(label, 0), abs(dB - network.s_db[:, i, 0]).max())
    ax.set(xscale="log", xlabel="frequency (GHz)", ylabel="dB", title=name)
axes[0].legend()
for label, model in [("fit", fit), ("passive", plain), ("passive, relative", relative)]:
    print(f"{label:18} RMS error {model.get_rms_error():.1e}, crosstalk off by up to {worst[label]:.2f} dB")
plt.show()
