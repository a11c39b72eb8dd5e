"""
The paper's examples: a false minimum and the restart
=====================================================

The paper writes every passive model as Ĉ(L) and minimises over L without constraints. With D ≠ 0 that
problem has false minima. The lower bound exposes them, and the restart leaves them.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from klap_core import PassivationWarning, passivate

A, B, C = np.array([[-1, 4], [-2, -1]]), np.array([[1], [2]]), np.array([[1, 0]])

# %%
# Without feedthrough every local minimum is global.

print("D = 0:   Ĉ =", passivate(A, B, C, 0, method="paper").C.round(2))

# %%
# With D = 1/8, L-BFGS from L = [-2, 0] ends in a false minimum. The callback stops the search there, as
# soon as the first bound is known, and the gap shows that this is not the optimum.

with warnings.catch_warnings():
    warnings.simplefilter("ignore", PassivationWarning)
    stuck = passivate(A, B, C, 1 / 8, method="paper", L0=[-2, 0], callback=lambda step: step.lower_bound > 0)
print("D = 1/8: Ĉ =", abs(stuck.C.round(2)), f"at the false minimum, with a gap of {stuck.gap:.0%}")

# %%
# Left to run, the method restarts and reaches the optimum.

result = passivate(A, B, C, 1 / 8, method="paper", L0=[-2, 0], tol=1e-7)
print("         Ĉ =", result.C.round(7), "after the restart")

# %%
# The ACC benchmark has a defective A, and a false minimum that many random starts fall into.

acc = np.diag([1, 1, 1], 1) + np.diag([0, 0, -2], -1) - np.eye(4) / 4, [0, 0, 0, 1], [1, 0, 0, 0]
print(f"ACC, D = 0:   error {passivate(*acc, 0, method='paper').error:.4f}")
starts = np.random.default_rng(0).normal(size=(9, 4))
runs = [passivate(*acc, 1 / 8, method="paper", L0=L0, tol=1e-5) for L0 in starts]
restarts = sum(any(step.stage == "restart" for step in run.history) for run in runs)
print(
    f"ACC, D = 1/8: error {max(run.error for run in runs):.5f} from all 9 starts, {restarts} with a restart"
)

# %%
# On the left, the two-state error as a function of L, from the paper's formula with M = 1/2.

P = solve_continuous_lyapunov(A, -B @ B.T)


def error(l1, l2):
    L = np.array([[l1], [l2]])
    change = B.T @ solve_continuous_lyapunov(A.T, -L @ L.T) + L.T / 2 - C
    return np.sqrt(change @ P @ change.T).item()


figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
l1, l2 = np.meshgrid(np.linspace(-2.3, 2, 70), np.linspace(-2, 2, 70))
filled = left.contourf(l1, l2, np.vectorize(error)(l1, l2), np.linspace(0.3, 3, 28), extend="max")
figure.colorbar(filled, label="error")
for label, point in {"start": (-2, 0), "false minimum": (-1, 0), "optimum": (0.89, -0.94)}.items():
    left.plot(*point, "o", markeredgecolor="white", label=label)
left.set(xlabel="$L_1$", ylabel="$L_2$", title="Two states, D = 1/8")
left.legend()

for ax, title, shown in [(middle, "From L = [-2, 0]", [result]), (right, "ACC from 9 random starts", runs)]:
    for run in shown:
        errors = [step.error for step in run.history]
        again = [step.iteration - 1 for step in run.history if step.stage == "restart"]
        ax.plot(range(1, len(errors) + 1), errors, marker="X", markevery=again, markersize=9)
    ax.set(xlabel="iteration (a cross marks a restart)", ylabel="error", title=title)
right.set_ylim(0.8, 2)
plt.show()
