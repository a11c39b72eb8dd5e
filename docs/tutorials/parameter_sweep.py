"""
A parametric model that is passive at every value
=================================================

You have reduced a parametric model with one pair of bases for all values, and want to sweep the parameter.
This needs pyMOR: ``pip install ".[pymor]"``.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from pymor.algorithms.timestepping import ImplicitMidpointTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.examples import msd_example
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator as Matrix
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import LTIPGReductor
from pymor.reductors.bt import BTReductor

import klap_pymor

set_log_levels({"pymor": "ERROR"})

# %%
# The full model is a chain of masses and springs, whose damping is the parameter. It is passive for any
# damping. The bases come from balanced truncation at one value.

still, damped = (msd_example(60, 2, c_i=c, as_lti=True) for c in (0, 1))
A = still.A + (damped.A - still.A).assemble() * ProjectionParameterFunctional("damping")
fom = LTIModel(A, *map(Matrix, damped.to_matrices()[1:3]))
bases = BTReductor(fom, mu=fom.parameters.parse(1))
bases.reduce(10)
rom = LTIPGReductor(fom, bases.W[:10], bases.V[:10]).reduce()
rom = rom.with_(T=60, time_stepper=ImplicitMidpointTimeStepper(1200))

# %%
# The reduced model is active over a part of the range.

space = rom.parameters.space(0.6, 1)
report = klap_pymor.check_passivity(rom, mu=space)
print(report)

# %%
# The repaired model has the same parameter. It is passivated at each value when that is first used.

passive = klap_pymor.passivate(rom)
repaired = klap_pymor.check_passivity(passive, mu=report.mu)
print(repaired)

# %%
# Sweep the damping, and compare the cost of the repair with that of one simulation.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
report.plot(left)
repairs, simulations = [], []
for mu in space.sample_uniformly(5)[:-1]:
    start = time.perf_counter()
    passive.C.assemble(mu)
    middle = time.perf_counter()
    velocity = passive.output(mu=mu, input=[1.0, 0.0])[0]
    repairs.append(middle - start)
    simulations.append(time.perf_counter() - middle)
    right.plot(np.linspace(0, 60, len(velocity)), velocity, label=f"damping {mu['damping'][0]:.1f}")
right.set(xlabel="time", ylabel="velocity after a step in the force")
right.legend()
print(f"For each value: {np.mean(repairs):.3f} s to repair, and {np.mean(simulations):.3f} s to simulate.")
plt.show()
