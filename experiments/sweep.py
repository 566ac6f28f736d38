"""A sweep over network settings, to compare in TensorBoard's HParams tab.

python experiments/sweep.py && tensorboard --logdir runs/sweep
"""

from itertools import product

import torch_rmc as rmc

problem = rmc.problems.investment()
for width, activation in product((4, 16), ("softplus", "tanh")):
    surrogate = rmc.MLP(width=width, activation=activation)
    policy = rmc.solve(problem, surrogate=surrogate, log_dir="runs/sweep")
    print(width, activation, rmc.evaluate(problem, policy))
