import numpy as np


def grid_problem(size=6):
    """Two machines age. Each period, do nothing, or renew one of them."""
    age = 0.4 * np.eye(size) + 0.6 * np.eye(size, k=1)
    age[-1, -1] = 1
    renew = np.tile(age[0], (size, 1))
    transitions = np.stack([np.kron(age, age), np.kron(renew, age), np.kron(age, renew)])
    coordinates = np.indices((size, size)).reshape(2, -1).T
    first, second = coordinates.T / (size - 1)

    def utility(params):
        price, wear, other_wear = params
        keep = -wear * first - other_wear * second
        return np.column_stack([keep, -price - other_wear * second, -price - wear * first])

    return utility, transitions, coordinates
