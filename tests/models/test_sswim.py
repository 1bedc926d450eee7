import gpyx

from ..suite.models import GaussianContract


class TestTwoLayers(GaussianContract):
    def make(self, x, y, **options):
        return gpyx.SSWIM(x, y, num_frequencies=3, num_pseudo_points=6, num_warp_frequencies=3, **options)
