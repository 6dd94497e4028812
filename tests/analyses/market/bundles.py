"""The planes of a system's risk, with no market around them."""

from capacc.analyses.market.bundle import Bundle
from capacc.analyses.market.setting import Replicates, Setting
from capacc.samples.mixes import Space


def setting_of(system, names, count=None):
    return Setting(Space(system, names), Replicates.of(system), count)


def bundle_at(setting, sampling, point, is_guide=False):
    """Return an empty bundle, on samples that are drawn at a point."""
    return Bundle(setting.risk(sampling, point, is_guide=is_guide), setting.replicates)
