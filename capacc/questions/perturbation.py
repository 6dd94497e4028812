"""Perturbations: changes to a system that leave its sampled outages as they are."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from capacc.errors import choose
from capacc.kernels import layout
from capacc.kernels.layout import FLAT, INJECTION, NEVER_OUT
from capacc.model.model import Model
from capacc.model.need import Need
from capacc.system import Storage, Unit
from capacc.system.operation import load_shares, region_of

Place = tuple[int, int, int, int]  # kind, index, shape and bit, as in layout.TERM


@dataclass(frozen=True)
class Perturbation:
    """A vector of changes. They add, and scale by a number. Equal ones are evaluated once."""

    terms: tuple[tuple[Place, float], ...] = ()

    @staticmethod
    def total(parts: Iterable["Perturbation"]) -> "Perturbation":
        amounts: dict[Place, float] = defaultdict(float)
        for part in parts:
            for place, amount in part.terms:
                amounts[place] += amount
        return Perturbation(tuple(sorted(item for item in amounts.items() if item[1])))

    def __add__(self, other: "Perturbation") -> "Perturbation":
        return Perturbation.total((self, other))

    def __sub__(self, other: "Perturbation") -> "Perturbation":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Perturbation":
        terms = tuple((place, float(amount * factor)) for place, amount in self.terms)
        return Perturbation(terms if factor else ())


NOTHING = Perturbation()


def _term(
    kind: int, index: int, amount: float, shape: int = FLAT, bit: int = NEVER_OUT
) -> Perturbation:
    return Perturbation((((kind, index, shape, bit), 1.0),)) * amount


def more_of(model: Model, name: str) -> Perturbation:
    """One more MW of a resource, with its outages. A store grows in power and energy together."""
    part = model.system.resources[name]
    if isinstance(part, Unit):
        region, shape = region_of(model.system, part), model.shape_of[part.profile]
        return _term(INJECTION, region, 1, shape, model.bits.get(name, NEVER_OUT))
    kind = layout.STORE_SIZE if isinstance(part, Storage) else layout.RESPONSE_SIZE
    nameplate_mw = model.system.nameplate_mw(part)
    return _term(kind, model.index_of[name], 1 / nameplate_mw if nameplate_mw else 0)


def longer(model: Model, name: str) -> Perturbation:
    """A store's energy doubled, at the same power. Exact for small multiples only."""
    return _term(layout.STORE_DURATION, model.index_of[name], 1)


def full_start(model: Model, name: str) -> Perturbation:
    """A store full at the start of each scenario."""
    store = model.fleet.stores[model.index_of[name]]
    full_mwh = model.specs(store, model.fleet.store_specs)["energy_mwh"].max()
    return _term(layout.STORE_START, model.index_of[name], full_mwh - store["initial_mwh"])


def firm(model: Model, region: str | None = None) -> Perturbation:
    """One MW that never fails, in a region or spread by the regions' shares of energy."""
    system = model.system
    if region is not None:
        return _term(INJECTION, system.regions.index(choose("region", region, system.regions)), 1)
    shares = enumerate(load_shares(system))
    return Perturbation.total(_term(INJECTION, r, share) for r, share in shares)


def more_load(model: Model) -> Perturbation:
    """The whole load once more."""
    regions = range(len(model.system.regions))
    return Perturbation.total(_term(INJECTION, r, -1, model.first_load_shape + r) for r in regions)


def more_transfer(link: int) -> Perturbation:
    """One more MW each way, that never fails."""
    return _term(layout.TRANSFER, link, 1)


def as_batch(perturbations: Sequence[Perturbation]) -> layout.Batch:
    terms = [(*place, amount) for each in perturbations for place, amount in each.terms]
    first = np.cumsum([0, *(len(each.terms) for each in perturbations)], dtype=np.int64)
    return layout.Batch(first, np.array(terms, layout.TERM))


def _losses(model: Model, perturbation: Perturbation) -> Iterable[tuple[int, int, float]]:
    """The worst that each term can do to the rest of the system: region, shape and MW taken."""
    fleet = model.fleet
    for (kind, index, shape, bit), amount in perturbation.terms:
        if kind == INJECTION and (amount < 0 or bit == NEVER_OUT):
            yield index, shape, -amount
        elif kind == layout.TRANSFER:
            yield from ((fleet.links[index][end], FLAT, abs(amount)) for end in ("origin", "end"))
        elif kind in (layout.STORE_SIZE, layout.RESPONSE_SIZE):
            is_store = kind == layout.STORE_SIZE
            part = (fleet.stores if is_store else fleet.responses)[index]
            specs = model.specs(part, fleet.store_specs if is_store else fleet.response_specs)
            feed = specs["feed_mw"] if is_store else 0
            mw = specs["take_mw"] - feed if amount > 0 else specs["give_mw"] + feed
            yield part["region"], FLAT, abs(amount) * max(mw.max(), 0)


def need_of(model: Model, perturbations: Iterable[Perturbation], enough: float) -> Need:
    """What these need together. A loss within `enough` MW is one figure for all t, to be cheap."""
    regions = len(model.system.regions)
    worst, any_start = np.zeros((regions, 1)), False
    for perturbation in perturbations:
        any_start |= any(place[0] == layout.STORE_START for place, _ in perturbation.terms)
        losses = list(_losses(model, perturbation))
        mw = np.zeros((regions, 1))
        for region, shape, amount in losses:
            mw[region] += (amount * model.shape_range[:, shape]).max()
        if mw.max() > enough and any(shape != FLAT for _, shape, _ in losses):
            mw = np.zeros((regions, model.steps.size))
            for region, shape, amount in losses:
                mw[region] += amount * model.shapes[:, shape]
        worst = np.maximum(worst, mw)
    return model.need(worst, any_start)
