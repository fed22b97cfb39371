"""Embeddings of series, k-means on them, and judging clusters without labels."""

import numpy as np

from .series import bridged, resampled

DIMENSIONS = 24
MOST_CLUSTERS = 12  # when their number is chosen from the data
PROFILE_STEPS = 168
SPLITS = 8

Arrays = dict[str, np.ndarray]


def shape_of(values: np.ndarray, length: int, season: int, start: int) -> np.ndarray:
    """A series resampled to `length` steps. With a season: its mean season, then the rest of it in `length` steps.

    `start` is the series' first step, which lines up the seasons of series that begin at different times.
    """
    if season == 1:
        return resampled(values, length)
    lead = start % season
    padded = np.pad(values, ((lead, -(lead + len(values)) % season), (0, 0)), constant_values=np.nan)
    seasons = padded.reshape(-1, season, values.shape[1])
    with np.errstate(invalid="ignore"):
        profile = bridged(np.nansum(seasons, 0) / (~np.isnan(seasons)).sum(0))
    rest = values - profile[(lead + np.arange(len(values))) % season]
    return np.concatenate([resampled(profile, min(season, PROFILE_STEPS)), resampled(rest, length)])


def fit_projection(features: np.ndarray) -> Arrays:
    """A linear map of S×F features to a few dimensions, with a total variance of 1.

    It keeps the principal components, and shrinks the directions in which near neighbours differ: those are the
    differences within a cluster.
    """
    from sklearn.neighbors import NearestNeighbors  # slow to import
    from sklearn.utils.extmath import randomized_svd

    centre = features.mean(0)
    axes = randomized_svd(features - centre, min(DIMENSIONS, *features.shape), random_state=0)[2].T
    points = (features - centre) @ axes
    if neighbours := min(5, len(points) // DIMENSIONS):
        nearest = NearestNeighbors(n_neighbors=neighbours).fit(points).kneighbors(return_distance=False)
        differences = (points[:, None] - points[nearest]).reshape(-1, points.shape[1])
        power, directions = np.linalg.eigh(differences.T @ differences / len(differences))
        axes = axes @ directions / np.sqrt(power.clip(0) + power.mean() / 2 + 1e-3 * points.var() + 1e-12)
    size = np.sqrt(np.square((features - centre) @ axes).sum(1).mean())
    return {"centre": centre, "axes": axes / max(size, 1e-6)}


def k_means(points: np.ndarray, count: int, tries: int = 30) -> np.ndarray:
    """The centres, that of the largest cluster first. There are fewer than `count` only if too few points differ."""
    from sklearn.cluster import KMeans

    fitted = KMeans(min(count, len(np.unique(points.round(5), axis=0))), n_init=tries, random_state=0).fit(points)
    return fitted.cluster_centers_[np.argsort(-np.bincount(fitted.labels_), kind="stable")]


def nearest_centre(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return (np.square(centres).sum(1) - 2 * points @ centres.T).argmin(1)


def silhouette(points: np.ndarray, count: int) -> float:
    """From −1 to 1: how much nearer the points lie to their own cluster than to the next."""
    from sklearn.metrics import silhouette_score

    found = nearest_centre(points, k_means(points, count, tries=5))
    return float(silhouette_score(points, found)) if 1 < len(set(found)) < len(points) else 0.0


def stability(points: np.ndarray, count: int) -> float:
    """How well clusters found in one half of the points predict those of the other: an adjusted Rand index."""
    from sklearn.metrics import adjusted_rand_score

    agreements = []
    for seed in range(SPLITS):
        halves = np.array_split(points[np.random.default_rng(seed).permutation(len(points))], 2)
        first, second = (nearest_centre(points, k_means(half, count, tries=5)) for half in halves)
        agreements.append(adjusted_rand_score(first, second) if first.any() else 0.0)
    return float(np.mean(agreements))


def natural_count(embeddings: list[np.ndarray]) -> int:
    """The number of clusters that lie furthest apart in any of the embeddings."""
    counts = range(2, int(np.clip(len(embeddings[0]) // 3, 2, MOST_CLUSTERS)) + 1)
    return max(counts, key=lambda count: max(silhouette(points, count) for points in embeddings))


def stability_of_shapes(shapes: np.ndarray, count: int | None) -> float:
    """The `stability` of S×L×C shapes in `count` clusters, or in their natural number."""
    features = shapes.reshape(len(shapes), -1).astype(float)
    projection = fit_projection(features)
    points = (features - projection["centre"]) @ projection["axes"]
    return stability(points, count or natural_count([points]))
