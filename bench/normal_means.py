"""Normal means: time, optimality and memory of `ash.fit`, beside plain EM in NumPy."""

from bench import harness

harness.start(cores=1)

import numpy as np  # noqa: E402

from jaxem import ash  # noqa: E402

# Plain EM is still far from the optimum after this many steps; the point is to show how far.
EM_STEPS = 2000


def simulate(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.5, 2, shape)
    return rng.normal(2 * rng.normal(size=shape) * (rng.random(shape) < 0.2), errors), errors


def compare(null_weight: float) -> None:
    estimates, errors = simulate(20_000)
    ours = harness.timed(lambda: ash.fit(estimates, errors, null_weight=null_weight))
    variances = errors[:, None] ** 2 + ours.value.grid
    likelihoods = np.exp(-0.5 * estimates[:, None] ** 2 / variances) / np.sqrt(2 * np.pi * variances)
    total = len(estimates) + null_weight - 1

    def gradient(mixing: np.ndarray) -> np.ndarray:
        slope = (1 / (likelihoods @ mixing)) @ likelihoods
        slope[0] += (null_weight - 1) / max(mixing[0], 1e-300)
        return slope / total

    def plain_em() -> np.ndarray:
        mixing = np.full(variances.shape[1], 1 / variances.shape[1])
        for _ in range(EM_STEPS):
            mixing *= gradient(mixing)
        return mixing

    plain = harness.timed(plain_em, repeats=0)
    print(f"20,000 estimates, null_weight {null_weight} (jaxem's first call: {ours.first:.1f} s)")
    for name, timing, mixing in (("jaxem", ours, ours.value.mixing), ("plain EM", plain, plain.value)):
        objective = np.log(likelihoods @ mixing).sum() + (null_weight - 1) * np.log(max(mixing[0], 1e-300))
        residual = gradient(mixing).max() - 1
        print(f"  {name:<8} {timing.seconds:7.3f} s  objective {objective:.4f}  residual {residual:.0e}")


def main() -> None:
    for null_weight in (1, 10):
        compare(null_weight)
    for name, shape in (("1,000 problems of 500", (500, 1000)), ("a million estimates", (10**6,))):
        problem = simulate(*shape)
        timing = harness.timed(lambda problem=problem: ash.fit(*problem), repeats=1)
        print(f"{name}: {timing.seconds:.2f} s (first call {timing.first:.1f} s), {timing.value}")
    print(f"peak memory of this process: {harness.peak_bytes() / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
