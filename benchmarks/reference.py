"""The papers' equations in float64 NumPy and SciPy on (H, W, C) arrays, sharing no code with hazetorch."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu


def erode(plane, size):
    return ndimage.minimum_filter(plane, size, mode="nearest")


def dark(image, size):
    return erode(image.min(2), size)


def box(values, radius):
    size = (2 * radius + 1,) * 2 + (1,) * (values.ndim - 2)
    total, area = (ndimage.uniform_filter(x, size, mode="constant") for x in (values, np.ones_like(values)))
    return total / area


def grey(image):
    return image @ [0.299, 0.587, 0.114] if image.shape[2] == 3 else image[..., 0]


def guided(guide, source, radius, eps):
    guide = np.atleast_3d(guide)
    mean = box(guide, radius)
    mean_source = box(source, radius)
    sigma = box(guide[..., None] * guide[..., None, :], radius) - mean[..., None] * mean[..., None, :]
    cross = box(guide * source[..., None], radius) - mean * mean_source[..., None]
    a = np.linalg.solve(sigma + eps * np.eye(guide.shape[2]), cross[..., None])[..., 0]
    return (box(a, radius) * guide).sum(2) + box(mean_source - (a * mean).sum(2), radius)


def airlight(image, score, pick="brightest"):
    pixels = image[score >= np.sort(score, None)[-max(1, score.size // 1000)]]
    if pick == "brightest":
        pixels = pixels[pixels.sum(1) >= pixels.sum(1).max() - 1e-9]
    return np.maximum(pixels.mean(0), 1 / 255)


def recover(image, t, light):
    return np.clip((image - light) / np.clip(t, 0.1, 1)[..., None] + light, 0, 1)


def dark_channel_method(image, size, radius):
    light = airlight(image, dark(image, size))
    return recover(image, guided(grey(image), 1 - 0.95 * dark(image / light, size), radius, 1e-3), light)


def attenuation_rows(image):
    value = image.max(-1)
    saturation = np.divide(value - image.min(-1), value, out=np.zeros_like(value), where=value > 0)
    return np.stack([np.ones_like(value), value, saturation], -1)


def color_attenuation_method(image, theta, beta, size=1, radius=None):
    depth = erode(attenuation_rows(image) @ theta, size)
    light = airlight(image, depth)
    depth = depth if radius is None else guided(grey(image), depth, radius, 1e-3)
    return recover(image, np.clip(np.exp(-beta * depth), 0.1, 0.9), light)


def trough(values, descending=False):
    counts = np.histogram(np.clip(values, 0, 1), 256, (0, 1))[0].astype(float)
    smooth = ndimage.gaussian_filter1d(counts[::-1] if descending else counts, 4)
    i = 0
    while i < 255 and not (smooth[i] >= 0.02 * smooth.max() and smooth[i + 1] < smooth[i]):
        i += 1
    while i < 255 and smooth[i + 1] < smooth[i]:
        i += 1
    return 1 - (i + 0.5) / 256 if descending else (i + 0.5) / 256


def brightness_map_method(image, size, smooth_radius):
    """The result and the sky mask."""
    light = airlight(image, dark(image, size))
    t = np.maximum(1 - 0.95 * dark(image / light, size), 0)
    b = -erode(-image.max(2), size)
    b = (b - b.min()) / (b.max() - b.min())
    holds = t >= trough(t)
    sky = ~holds & (b >= trough(b, descending=True))
    first = np.maximum(t, b) / (t + b)
    fused = np.select([holds, sky], [t, (t + b) / 2 - 0.1], first * t + (1 - first) * b)
    small = min(t.shape) // 32
    large = min(t.shape) // 5
    refined = np.mean([guided(grey(image), fused, r, 0.01) for r in (small, (small + large) // 2, large)], 0)
    radiance = recover(image, refined, image[sky].mean(0) if sky.mean() >= 0.001 else light)
    gain = guided(grey(image), np.where(holds, 2, np.exp(fused) - 1), smooth_radius, 0.01)
    low = np.dstack([guided(plane, plane, small, 0.01) for plane in radiance.transpose(2, 0, 1)])
    return np.clip((radiance - low) * gain[..., None] + low, 0, 1), sky


def white_balance_method(image, size, radius):
    def top_light(x):
        return airlight(x[: len(x) // 4], dark(x, size)[: len(x) // 4])

    balanced = np.clip(image / top_light(image), 0, 1)
    kappa = 0.5 * balanced / balanced.max()
    reflex = (1 - kappa) * balanced
    ambient = kappa * balanced
    light = top_light(reflex)
    t = guided(grey(reflex), 1 - dark(reflex / light, size), radius, 1e-3)
    smooth = guided(t, t, radius, 0.1)
    gain = np.log(ambient.mean() + 0.03) / np.log(reflex.mean())
    return np.clip(recover(reflex, smooth + 1.7 * (t - smooth), light) * gain, 0, 1)


def matting_laplacian(image, eps):
    """He et al.'s eq. 14, as a sparse matrix."""
    height, width, channels = image.shape
    index = np.lib.stride_tricks.sliding_window_view(np.arange(height * width).reshape(height, width), (3, 3))
    index = index.reshape(-1, 9)
    colors = image.reshape(-1, channels)[index]
    colors = colors - colors.mean(1, keepdims=True)
    sigma = colors.transpose(0, 2, 1) @ colors / 9 + eps / 9 * np.eye(channels)
    blocks = np.eye(9) - (1 + colors @ np.linalg.solve(sigma, colors.transpose(0, 2, 1))) / 9
    places = np.repeat(index, 9, 1).ravel(), np.tile(index, 9).ravel()
    return sparse.csc_matrix((blocks.ravel(), places), (height * width,) * 2)


def soft_matting(image, coarse, lam=1e-4, eps=1e-7):
    return direct_solve(matting_laplacian(image, eps), coarse, lam)


def direct_solve(laplacian, coarse, lam):
    matrix = (laplacian + lam * sparse.identity(coarse.size)).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve(lam * coarse.ravel()).reshape(coarse.shape)


def visible_edges(levels):
    """Hautière's visible edge pixels, one window and one threshold at a time."""
    marked = np.zeros(levels.shape, bool)
    for y in range(0, levels.shape[0] - 6, 4):
        for x in range(0, levels.shape[1] - 6, 4):
            cells = [(y + i, x + j) for i in range(7) for j in range(7)]
            pairs = [(p, q) for p in cells for q in ((p[0] + 1, p[1]), (p[0], p[1] + 1)) if q in cells]
            low, high = np.sort([(levels[p], levels[q]) for p, q in pairs]).T
            best = 0
            chosen = None
            for s in range(1, 255):
                across = (low <= s) & (s < high)
                a = low[across]
                b = high[across]
                if across.any() and (mean := np.minimum((s - a) / s, (b - s) / b).mean()) > best:
                    best = mean
                    chosen = across
            for i in np.flatnonzero(chosen) if 2 * best > 0.05 else ():
                marked[pairs[i][0]] = marked[pairs[i][1]] = True
    return marked
