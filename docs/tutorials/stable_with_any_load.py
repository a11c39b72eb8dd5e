"""
Stable against a passive load, in python-control
================================================

A stable model that is not passive can supply energy. A mere capacitor is then enough to make it blow up.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import klap_control  # also provides control.passivate

# %%
# This admittance is stable, but its real part is negative in one band.

model = control.ss([[-1, 4], [-2, -1]], [[1], [2]], [[1, 0]], 0.125, name="Y", inputs="v", outputs="i")
report = klap_control.check_passivity(model)
print(report)

# %%
# A capacitor across the port, tuned to resonate in that band, puts the poles in the right half-plane.

capacitance = -model(1j * report.worst_omega).imag / report.worst_omega
load = control.tf(1, [capacitance, 0])
before = control.feedback(load, model)
print("Largest real part of a pole, before:", before.poles().real.max().round(4))

# %%
# The nearest passive model is stable against every passive load. It lies on the boundary, though, so one
# lossless load may ring for ever. A margin rules that out too.

passive, result = control.passivate(model, margin=0.02, full_output=True)
after = control.feedback(load, passive)
print(result)
print("Largest real part of a pole, after: ", after.poles().real.max().round(4))

# %%
# The voltage after a pulse of current:

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
result.plot(left)
time = np.linspace(0, 12, 1500)
for circuit, label, color in [(before, "before", "tab:orange"), (after, "after", "tab:blue")]:
    right.plot(time, control.impulse_response(circuit, time).outputs, color=color, label=label)
right.set(xlabel="time (s)", ylabel="voltage", title="With the capacitor", ylim=(-40, 40))
right.legend()
plt.show()
