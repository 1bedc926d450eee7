"""GPflow's side of ``benchmarks.inducing``: one compiled loss and gradient of ``GPRFITC`` for each line of input."""

import os
import sys

import numpy as np

if __name__ == "__main__":
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    import tensorflow as tf

    tf.config.threading.set_intra_op_parallelism_threads(int(sys.argv[2]))
    tf.config.threading.set_inter_op_parallelism_threads(int(sys.argv[2]))
    import gpflow

    data = np.load(sys.argv[1])
    kernel = gpflow.kernels.SquaredExponential(lengthscales=np.ones(data["x"].shape[1]))
    rows = data["x"], data["y"][:, None]
    model = gpflow.models.GPRFITC(rows, kernel, data["z"], mean_function=gpflow.functions.Constant())

    @tf.function
    def step() -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return [loss, *tape.gradient(loss, model.trainable_variables)]

    for _ in sys.stdin:
        print(step()[0].numpy(), flush=True)
