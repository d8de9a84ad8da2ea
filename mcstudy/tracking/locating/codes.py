"""The number by which the kernels know each centroid that they compute."""

from mcstudy.kernels.locating import bandpass_centroids, blobs
from mcstudy.tracking.locating import centroids

KERNEL_CODES: dict[centroids.Centroid, int] = {
    centroids.THRESHOLD: blobs.THRESHOLD,
    centroids.MOMENT: blobs.MOMENT,
    centroids.MOMENT_BASELINE: blobs.MOMENT_BASELINE,
    centroids.MOMENT_FILTERED: bandpass_centroids.MOMENT_FILTERED,
    centroids.QUADRATIC: bandpass_centroids.QUADRATIC,
}
