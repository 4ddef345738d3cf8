"""The equations as the papers write them, in plain NumPy. Nothing here comes from the product."""

import numpy as np


def gaspari_cohn(r):
    z = np.clip(2 * np.abs(r), 1e-30, 2)
    near = 1 - 5 / 3 * z**2 + 5 / 8 * z**3 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 / 3 * z**2 + 5 / 8 * z**3 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


TAPERS = {
    "gaspari-cohn": gaspari_cohn,
    "boxcar": lambda r: (np.abs(r) <= 1) * 1.0,
    "gaussian": lambda r: np.exp(-0.5 * r**2 * 40 / 3) * (np.abs(r) <= 1),
}


def great_circle(lon1, lat1, lon2, lat2):
    lon1, lat1, lon2, lat2 = map(np.radians, (lon1, lat1, lon2, lat2))
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def letkf(x, hx, value, precision, rho=1.0):
    """One point. x is (member, ...), hx (member, observation); precision includes the taper."""
    if not (precision > 0).any():
        return x
    k, y = len(x), hx - hx.mean(0)
    eigenvalues, q = np.linalg.eigh((k - 1) / rho * np.eye(k) + (y * precision) @ y.T)
    mean = (q / eigenvalues) @ q.T @ (y * precision) @ (value - hx.mean(0))
    weights = (q * np.sqrt((k - 1) / eigenvalues)) @ q.T + mean
    return x.mean(0) + np.tensordot(weights, x - x.mean(0), 1)


def ensrf(x, hx, value, error, to_state, to_observations):
    """The whole state x (member, n), one observation after another, with tapers (obs, n)."""
    k, both = len(x), np.hstack([x, hx])
    for o, taper in enumerate(np.hstack([to_state, to_observations])):
        y = both[:, x.shape[1] + o]
        variance = y.var(ddof=1) + error[o] ** 2
        gain = taper * ((y - y.mean()) @ (both - both.mean(0))) / (k - 1) / variance
        alpha = 1 / (1 + np.sqrt(error[o] ** 2 / variance))
        both = both + gain * (value[o] - y.mean()) - alpha * np.outer(y - y.mean(), gain)
    return both[:, : x.shape[1]]
