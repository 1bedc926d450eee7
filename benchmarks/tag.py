"""The additive kernel's cost, a fit with many inputs, and Table 1's indices. Run ``python -m benchmarks.tag``."""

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


def borehole_indices(num_designs: int) -> None:
    bounds = [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]]
    rows = []
    for seed in range(num_designs):
        data = simulator(np.random.default_rng(seed), function="borehole")
        model = gpyx.TAAG(data["x_train"], data["y_train"]).fit()
        rows.append(torch.cat([model.transform.power.detach()[None], model.sobol_indices(bounds=bounds).first_order]))
    print("Borehole, median λ and first-order indices:", np.median(torch.stack(rows), 0).round(3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, default=100, help="the number of inputs, with ten rows for each")
    parser.add_argument("--borehole", type=int, metavar="DESIGNS", help="give Table 1's indices instead")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if options.borehole:
        borehole_indices(options.borehole)
    else:
        many_inputs(options.device, options.dims)
        kernel_step(options.device, 5 * options.dims, options.dims)


if __name__ == "__main__":
    main()
