import numpy as np
from scipy.stats import ks_2samp

from gpmanifold._fitting.bayes.draws import _thinned


def test_one_far_draw_does_not_bend_the_distribution_of_the_kept_ones():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        theta = rng.normal(0, 0.6, (8000, 2))
        theta[0, 0] = 4.0  # On the natural scale, this is about 50 standard deviations out.
        kept = theta[_thinned(theta, np.ones(2, bool), 1000, rng)]
        # Independent draws stay below this distance 19 times in 20.
        assert ks_2samp(kept[:, 0], theta[:, 0]).statistic < 0.043
