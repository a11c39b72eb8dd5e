"""Random networks, fitted under random noise with random options: python -m support.sampled 0 100."""

import sys
import time
import warnings
from types import SimpleNamespace

import numpy as np

from klap_core import Band, Samples, fit_passive

from .reference import response, slack


def lumped(rng, ports, kind, has_constant):
    """A passive rational response, as a function of s, and its number of poles. It has no term in s."""
    pairs, reals = rng.integers(0, 6), rng.integers(1, 3)
    centres, corners = rng.uniform(0.1, 1.5, pairs), 10 ** rng.uniform(-1.5, 0.5, reals)
    widths = centres * 10 ** rng.uniform(-2.5, -0.5, pairs)
    shapes = rng.normal(size=(ports, pairs + reals))
    constant = has_constant * rng.uniform(0, 0.3) * np.eye(ports)

    def at(s):
        s, I = s[:, None], np.eye(ports)
        terms = np.hstack([widths * s / (s * s + widths * s + centres**2), corners / (s + corners)])
        Z = (shapes * terms[:, None]) @ shapes.T + constant
        return Z if kind == "immittance" else np.linalg.solve(Z + I, Z - I)

    return at, int(2 * pairs + reals)


def case(seed):
    rng = np.random.default_rng(seed)
    ports, count = int(rng.choice([1, 1, 2, 3])), int(rng.choice([60, 200, 700, 3000]))
    kind = str(rng.choice(["immittance", "scattering"]))
    is_strict = rng.random() < 0.25
    of_s, order = lumped(rng, ports, kind, not is_strict)
    omega = [
        np.linspace(0, 2, count),
        np.linspace(0.05, 2, count),
        np.geomspace(1e-3, 5, count),
        np.sort(rng.uniform(0.02, 2, count)),
    ][rng.integers(4)]
    scale, options = 10.0 ** rng.choice([-3, 0, 9]), {"kind": kind}
    dt = 0.0
    if rng.random() < 0.15:
        dt = options["dt"] = float(np.pi / omega[-1] / scale * rng.choice([0.6, 1]))
    elif is_strict:
        options["feedthrough"] = of_s(np.array([1e30j]))[0].real.round(12)

    def truth(w):
        return of_s(1j * (np.abs(np.tan(w * dt / 2)) if dt else w / scale))

    omega = omega * scale
    exact, noise = truth(omega), float(rng.choice([0, 0, 1e-6, 1e-4, 3e-3]))
    sizes = np.abs(exact) if rng.random() < 0.5 else np.sqrt(np.mean(np.abs(exact) ** 2))
    data = exact + noise * sizes * (rng.normal(size=(*exact.shape, 2)) @ [1, 1j])
    choices = {
        "order": order + int(rng.integers(3)),
        "target_error": max(10 * noise, 1e-3),
        "entry_weights": "ports",
        "dc": False,
        "weight": Band(0, 2 * omega[-1]),
    }
    options |= {name: value for name, value in choices.items() if rng.random() < 0.15}
    return SimpleNamespace(
        omega=omega, data=data, truth=truth, noise=noise, order=order, options=options, dt=dt
    )


def faults(seed):
    """What is wrong with the fit of this case, in words."""
    given = case(seed)
    omega, options = given.omega, given.options
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = fit_passive(Samples(omega, given.data), **options)
    said = " ".join(str(each.message) for each in seen)
    model = result.A, result.B, result.C, result.D

    def at(w):
        return response(model, np.exp(1j * w * given.dt)) if given.dt else result.fit.at(w)

    between = (omega[1:] + omega[:-1])[:: 1 + len(omega) // 300] / 2
    G = given.truth(between)
    error = np.linalg.norm(at(between) - G) / np.linalg.norm(G)
    everywhere = np.geomspace(1e-4, 1 if given.dt else 1e3, 300) * (
        np.pi / given.dt if given.dt else omega[-1]
    )
    allowed = max(options.get("target_error", 0), 3 * given.noise, 1e-6)
    checks = {
        "active": slack(at(everywhere), options["kind"]).min() < -1e-9 * np.abs(G).max(),
        f"off by {error:.1e}, not {allowed:.1e}": error > 3 * allowed and "between" not in said,
        f"{result.poles} poles for {given.order}": result.poles > 2 * given.order + 4,
        "not the order asked for": options.get("order", result.poles) != result.poles,
        "not the D asked for": not np.allclose(options.get("feedthrough", result.D), result.D, 1e-12, 1e-12),
        f"warned: {said}": bool(said) and not given.noise and "target_error" not in options,
        "called an amplifier": "amplifier" in said or "not causal" in said,
    }
    return [words for words, is_wrong in checks.items() if is_wrong]


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        start = time.perf_counter()
        try:
            found = faults(seed)
        except Exception as error:
            found = [repr(error)]
        if found or time.perf_counter() - start > 3:
            given = case(seed)
            figures = given.data.shape, given.noise, given.order, list(given.options), given.options["kind"]
            print(seed, *figures, f"{time.perf_counter() - start:.1f} s", found, flush=True)
