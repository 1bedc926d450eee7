"""The additive kernel's cost, fits with many inputs or rows, and Sobol indices. Run ``python -m benchmarks.tag``."""

import argparse
import time

import numpy as np
import torch

import gpyx
from gpyx.experiments.problems.generators import simulator

from . import harness


def kernel_step(device: str, n: int, p: int) -> None:
    print(f"The additive kernel's matrix and its gradient: n = {n:,}, p = {p}, float64")
    x, _ = harness.regression_data(n, p, device)
    kernel = gpyx.kernels.AdditiveCorrelationKernel(p).to(x)

    def broadcast() -> None:
        scaled = x / kernel.lengthscale
        ((-0.5 * (scaled[:, None] - scaled).square()).exp() @ kernel.weights).sum().backward()

    tasks = {"gpyx": lambda: kernel(x).to_dense().sum().backward(), "an n × n × p array": broadcast}
    harness.report(harness.alternate(tasks, 3), of_array="an n × n × p array")


def many_inputs(device: str, p: int) -> None:
    data = simulator(np.random.default_rng(0), function="sobol_g", dims=p, design="sobol")
    model, start = gpyx.TAAG(data["x_train"], data["y_train"], device=device), time.perf_counter()
    megabytes = harness.peak_megabytes(model.fit)
    seconds = time.perf_counter() - start
    error = gpyx.metrics.median_rmse(model.predict(data["x_test"]), data["y_test"])
    print(f"TAAG.fit with p = {p}, n = {10 * p:,}: {seconds:.1f} s, {megabytes:.0f} MB more, RMSPE {error:.3g}\n")


def many_rows(device: str, n: int) -> None:
    """One fit to the borehole function, with noise of 1% of its standard deviation. Up to 1,000 rows it is exact."""
    random = np.random.default_rng(0)
    data = simulator(random, function="borehole", design="sobol", rows=n, test_rows=10_000)
    noise = 0.01 * data["y_test"].std()
    y, noisy = (data[name] + noise * random.standard_normal(len(data[name])) for name in ("y_train", "y_test"))
    options = {} if n <= 1000 else {"num_features": 384}
    start, cpu_start = time.perf_counter(), time.process_time()
    model = gpyx.TAAG(data["x_train"], y, nugget=True, seed=0, device=device, **options).fit()
    seconds, cpu_seconds, step_start = time.perf_counter() - start, time.process_time() - cpu_start, time.process_time()
    model.loss().backward()
    step, prediction = time.process_time() - step_start, model.predict(data["x_test"])
    print(
        f"n = {n:,}, {'features' if options else 'exact'}: fit {seconds:.1f} s ({cpu_seconds:.1f} s of CPU), "
        f"a loss and gradient {step:.2f} s of CPU, whole process {harness._status_megabytes('VmHWM'):.0f} MB, "
        f"RMSPE {gpyx.metrics.median_rmse(prediction, data['y_test']):.4f} against the true function, "
        f"coverage {gpyx.metrics.coverage(prediction, noisy):.3f}"
    )


def borehole_indices(num_designs: int) -> None:
    bounds = [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]]
    found: dict[str, list[torch.Tensor]] = {}
    for seed in range(num_designs):
        data = simulator(np.random.default_rng(seed), function="borehole")
        model = gpyx.TAAG(data["x_train"], data["y_train"], calibrate=False, seed=seed).fit()
        found.setdefault("λ and η", []).append(torch.stack([model.transform.power.detach(), model.interaction()]))
        for scale, latent in (("g(y)", True), ("y", False)):
            first, total = model.sobol_indices(bounds=bounds, latent=latent)
            found.setdefault(f"first-order indices of {scale}", []).append(first)
            found.setdefault(f"total less first-order indices of {scale}", []).append(total - first)
    for name, values in found.items():
        print(f"Borehole, median {name}:", np.median(torch.stack(values), 0).round(4).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, default=100, help="the number of inputs, with ten rows for each")
    parser.add_argument("--borehole", type=int, metavar="DESIGNS", help="give Table 1's indices instead")
    parser.add_argument(
        "--rows", type=int, nargs="+", help="fit so many noisy borehole rows instead, each in a process"
    )
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if options.borehole:
        borehole_indices(options.borehole)
    elif options.rows and len(options.rows) == 1:
        many_rows(options.device, *options.rows)
    elif options.rows:
        for n in options.rows:
            harness.in_new_process("benchmarks.tag", "--rows", str(n), "--device", options.device)
    else:
        many_inputs(options.device, options.dims)
        kernel_step(options.device, 5 * options.dims, options.dims)


if __name__ == "__main__":
    main()
