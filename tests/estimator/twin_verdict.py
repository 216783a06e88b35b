"""The twin's verdict on an innovation: which part is a change of the cable, and which is noise."""

from itertools import groupby, pairwise
from types import SimpleNamespace

import numpy as np

from fdxd.estimator.verdict import _DELAYS_OF_A_FIT, _IMPULSE_POOLS, _PLAIN_PEAK, _PLAIN_TO_A_FIT
from fdxd.kernels.chance import _STANDARD_DEVIATIONS
from fdxd.kernels.innovation import PERIODOGRAM_POOLS, POOL
from fdxd.kernels.pools import _BLOCK_POOLS, _LEAST_UNCORRELATED


def chance_bound(entries):
    """After Wilson and Hilferty, the cube root of a mean power is Gaussian."""
    variance = 1 / (9 * entries)
    return (1 - variance + _STANDARD_DEVIATIONS * np.sqrt(variance)) ** 3


def independent_share(correlation):
    return (1 - abs(correlation) ** 2) / (1 + abs(correlation) ** 2)


def pool_sums(by_row):
    return np.array([by_row[first : first + POOL].sum(axis=0) for first in range(0, len(by_row), POOL)])


def on_tones(by_pool, tones):
    return by_pool[np.arange(tones) // POOL]


def pairs(has_value, is_adjacent):
    """Count the adjacent tones of each pool that both have a value."""
    return pool_sums(has_value & np.roll(has_value, 1, axis=0) & is_adjacent[:, None])


def blocks_of(pools, most_pools):
    """Cut so many pools evenly into slices."""
    blocks = int(np.ceil(pools / most_pools))
    return [slice(*edges) for edges in pairwise(block * pools // blocks for block in range(blocks + 1))]


def _excess_of_block(level, correlation, entries):
    independent_tones = np.maximum(len(level) * independent_share(correlation).mean(axis=0), 1)
    mean = level.mean(axis=0)
    return np.where(mean > np.maximum(chance_bound(entries * independent_tones), 1), mean - 1, 0)


def excess(power, expected, correlation, entries):
    """Find too much power on single tones, then in pools, then in blocks of what is left."""
    tones, pools = len(power), len(correlation)
    level = power / expected
    of_tone = np.where(level > chance_bound(entries), level - 1, 0)
    level = np.minimum(level, chance_bound(entries))

    def of_blocks(level, most_pools):
        out = np.zeros(correlation.shape)
        for block in blocks_of(pools, most_pools):
            in_block = level[POOL * block.start : POOL * block.stop]
            out[block] = _excess_of_block(in_block, correlation[block], entries)
        return out

    of_pool = of_blocks(level, 1)
    is_loud = of_pool > 0
    level = np.where(on_tones(is_loud, tones), 1, level)
    return SimpleNamespace(
        narrow=np.where(of_tone > 0, of_tone, on_tones(of_pool, tones)),
        wide=np.max([of_blocks(level, most_pools) for most_pools in _BLOCK_POOLS[1:]], axis=0),
        is_loud=is_loud,
    )


def _share_of_block(sums, count, usual, allowed, entries):
    """Test the likelihood of the block's coefficient against that of the noise's."""
    total = np.maximum(count.sum(axis=0), 1)
    coefficient = sums.sum(axis=0) / total
    usual = np.sum(count * usual, axis=0) / total
    allowed = np.sum(count * allowed, axis=0) / total
    freedom = np.sum(count * entries, axis=0)
    # Noise has any coefficient from none to the usual one. Take the nearest.
    usual = usual * np.clip((coefficient * usual.conj()).real / (abs(usual) ** 2 + 1e-30), 0, 1)
    deviation = abs(coefficient - usual)
    uncorrelated = np.maximum(1 - abs(coefficient) ** 2, _LEAST_UNCORRELATED)
    log_likelihood_ratio = (freedom - 1) * np.log1p(np.maximum(deviation - allowed, 0) ** 2 / uncorrelated)
    return np.where(log_likelihood_ratio > chance_bound(1), np.minimum(deviation / (1 - abs(usual)), 1), 0)


def correlated_share(sums, count, usual, allowed, entries):
    """Give each pool the largest share of correlated power that any block around it shows."""
    share = np.zeros(sums.shape)
    for most_pools in _BLOCK_POOLS:
        for block in blocks_of(len(sums), most_pools):
            of_block = _share_of_block(*(each[block] for each in (sums, count, usual, allowed, entries)))
            share[block] = np.maximum(share[block], of_block)
    return share


def _peaked_share(seen, expected, allowed):
    """Find the share of the power that lies at one delay, how far beyond chance, and on how many tones."""
    share, level, block_tones = np.zeros((3, *allowed.shape))
    for block, peak in zip(blocks_of(len(share), PERIODOGRAM_POOLS), seen.peak, strict=True):
        tones = np.maximum(pool_sums(~seen.is_copy)[block].sum(axis=0), 1)
        correlation = abs(expected.correlation[(block.start + block.stop) // 2])
        of_noise = (1 + correlation) / (1 - correlation)
        of_counted = POOL * allowed[block].sum(axis=0) / _DELAYS_OF_A_FIT
        bound = tones * (of_noise + of_counted) * chance_bound(expected.entries)
        share[block] = peak / tones**2
        level[block] = peak / bound
        block_tones[block] = tones
    return share, level, block_tones


def _share_of_change(seen, expected, too_much):
    """A change is alike on neighbouring tones, or was in the last estimate too, or lies at one delay."""
    tones = pool_sums(np.ones(too_much.shape))
    as_expected = pool_sums(1 / (1 + too_much)) / tones
    counted = as_expected * pool_sums(expected.counted / (expected.counted + expected.noise)) / tones
    of_a_fit = counted * expected.is_smoothed
    entries = np.full(counted.shape, expected.entries)
    across_tones = correlated_share(
        sums=seen.across_tones,
        count=pairs(~seen.is_copy, expected.is_adjacent),
        usual=expected.correlation,
        allowed=of_a_fit,
        entries=entries,
    )
    across_estimates = correlated_share(
        sums=np.maximum(seen.across_estimates, 0),
        count=pool_sums(~np.isnan(seen.step)),
        usual=np.zeros(counted.shape),
        allowed=counted + expected.repeating * (as_expected - counted),
        entries=entries * independent_share(expected.correlation),
    )
    peaked, level, block_tones = _peaked_share(seen, expected, of_a_fit)
    share = np.max([across_tones, across_estimates, peaked * (level > 1)], axis=0)
    return share, peaked, np.any((level > _PLAIN_PEAK) & (block_tones >= _IMPULSE_POOLS * POOL))


def _in_long_runs(is_set, step):
    def of_receiver(flags):
        runs = [list(run) for _, run in groupby(flags)]
        return [flag and len(run) >= max(_IMPULSE_POOLS / step, 2) for run in runs for flag in run]

    return np.transpose([of_receiver(flags) for flags in is_set.T])


def _is_beside_a_short_run(is_loud, step):
    """Say which pools are in or beside a short run of loud pools, of any receiver."""
    is_short = is_loud & ~_in_long_runs(is_loud, step)
    return np.array([[is_short[max(pool - 1, 0) : pool + 2].any()] for pool in range(len(is_short))])


def judge(seen, expected, may_be_noise):
    tones = len(seen.innovation)
    power = expected.noise + expected.counted
    found = excess(seen.innovation, power, expected.correlation, expected.entries)
    too_much = np.maximum(found.narrow, on_tones(found.wide, tones))
    share, peaked, is_of_the_cable = _share_of_change(seen, expected, too_much)

    is_surprising = found.narrow > 0
    is_impulse = may_be_noise & on_tones(_in_long_runs(found.is_loud & (share == 0), expected.step), tones)
    is_noise = is_impulse | (may_be_noise & ~is_surprising & on_tones(share == 0, tones))
    change = np.where(is_noise, 0, power * np.maximum(too_much, on_tones(share, tones)))

    may_hide = on_tones(_is_beside_a_short_run(found.is_loud, expected.step), tones) & ~is_impulse
    unseen = np.where(may_hide, expected.noise * (chance_bound(POOL * expected.entries) - 1), 0)
    hidden = power * on_tones(peaked, tones) * (is_of_the_cable or expected.is_suspect)
    return SimpleNamespace(
        change=np.max([change, unseen, hidden], axis=0),
        is_of_the_cable=is_of_the_cable,
        noise=expected.noise + np.where(is_noise, power * too_much, 0),
        is_surprising=is_surprising,
        may_hide_a_step=change + expected.counted < _PLAIN_TO_A_FIT * unseen,
        has_impulse=is_impulse.any(),
    )


def doubt_of(seen, expected, verdict):
    """Doubt what agrees with neither the solved channel, nor the last estimate, nor the tone before."""
    disagreement = np.fmin(seen.innovation, seen.step / 2)
    too_much = excess(disagreement, verdict.noise, expected.correlation, expected.entries).narrow
    coefficient = abs(seen.across_tones) / np.maximum(pairs(~seen.is_copy, expected.is_adjacent), 1)
    rough_share = np.clip((1 - coefficient) / (1 - abs(expected.correlation)), 0, 1)
    return 2 * verdict.noise * too_much * on_tones(rough_share, len(too_much))
