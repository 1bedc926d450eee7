"""Vecchia's approximation by loops and dense algebra. It takes nothing from gpyx but the order of the rows."""

import torch


def earlier_neighbors(points, order, count):
    """For each row, its nearest rows among those before it in the order."""
    found = {}
    for place, row in enumerate(order.tolist()):
        earlier = order[:place]
        found[row] = earlier[(points[earlier] - points[row]).norm(dim=-1).argsort()[:count]]
    return found


def implied_covariance(matrix, neighbors):
    """The covariance of the Gaussian whose conditionals on these neighbours are those of ``matrix``."""
    rows = []
    for row in range(len(matrix)):
        near = neighbors[row]
        weights = torch.linalg.solve(matrix[near][:, near], matrix[near, row])
        own = torch.zeros_like(matrix[0]).index_put((near,), -weights) + torch.eye(len(matrix)).to(matrix)[row]
        rows.append(own / (matrix[row, row] - weights @ matrix[near, row]).sqrt())
    factor = torch.stack(rows)
    return torch.linalg.inv(factor.mT @ factor)


def kriging_weights(joint, noise, points, count):
    """(t, n): those of each of the last rows of ``joint`` on its nearest among the first n, which have ``noise``."""
    n = len(noise)
    weights = joint.new_zeros(len(joint) - n, n)
    for row in range(n, len(joint)):
        near = (points[:n] - points[row]).norm(dim=-1).argsort()[:count]
        weights[row - n, near] = torch.linalg.solve(joint[near][:, near] + noise[near].diag(), joint[near, row])
    return weights


def posterior(local, noise, phi, residual, points, order, counts):
    """The mean and covariance at the last rows, for the ``local`` covariance and features ``phi`` of all rows."""
    n = len(noise)
    implied = implied_covariance(local[:n, :n] + noise.diag(), earlier_neighbors(points, order, counts[0]))
    solved = torch.linalg.solve(implied, phi[:n])
    of_weights = torch.linalg.inv(torch.eye(phi.shape[-1]).to(phi) + phi[:n].mT @ solved)
    weights = kriging_weights(local, noise, points, counts[1])
    errors = torch.cat([-weights, torch.eye(len(weights)).to(phi)], -1)
    left = errors @ phi
    noisy = local + torch.cat([noise, noise.new_zeros(len(weights))]).diag()
    mean = weights @ residual + left @ of_weights @ solved.mT @ residual
    return mean, errors @ noisy @ errors.mT + left @ of_weights @ left.mT
