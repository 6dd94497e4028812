"""Perturbations: changes to a system that leave its sampled outages as they are."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from capacc.engine.kernels import layout
from capacc.engine.kernels.layout import FLAT, INJECTION, NEVER_OUT
from capacc.engine.kernels.tolerances import DUST_MW
from capacc.engine.model.model import Model
from capacc.engine.model.need import Need
from capacc.errors import choose
from capacc.system import Storage, Unit
from capacc.system.demand import load_shares
from capacc.system.operation import region_of
from capacc.system.outages import derate_of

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
    """One more MW of a resource, with its outages. A storage grows in power and energy together."""
    part = model.system.resources[name]
    if isinstance(part, Unit):
        region, shape = region_of(model.system, part), model.shape_of[part.profile]
        lost = derate_of(part)  # This share of it is gone while it is reduced, or out.
        return Perturbation.total(
            _term(INJECTION, region, share, shape, bits.get(name, NEVER_OUT))
            for share, bits in ((1 - lost, model.bits.out), (lost, model.bits.reduced))
        )
    kind = layout.STORAGE_SIZE if isinstance(part, Storage) else layout.RESPONSE_SIZE
    nameplate_mw = model.system.nameplate_mw(part)
    return _term(kind, model.index_of[name], 1 / nameplate_mw if nameplate_mw else 0)


def longer(model: Model, name: str) -> Perturbation:
    """A storage's energy doubled, at the same power. Exact for small multiples only."""
    return _term(layout.STORAGE_DURATION, model.index_of[name], 1)


def full_start(model: Model, name: str) -> Perturbation:
    """A storage full at the start of each scenario."""
    storage = model.fleet.storages[model.index_of[name]]
    full_mwh = model.specs(storage, model.fleet.storage_specs)["energy_mwh"].max()
    return _term(layout.STORAGE_START, model.index_of[name], full_mwh - storage["initial_mwh"])


def firm(model: Model, region: str | None = None) -> Perturbation:
    """One MW that never fails, in a region or spread by the regions' shares of energy."""
    system = model.system
    if region is not None:
        return _term(INJECTION, system.regions.index(choose("region", region, system.regions)), 1)
    shares = enumerate(load_shares(system))
    return Perturbation.total(_term(INJECTION, r, share) for r, share in shares)


def less_margin(by_region_mw: Sequence[float]) -> Perturbation:
    return Perturbation.total(_term(INJECTION, r, -mw) for r, mw in enumerate(by_region_mw))


def moved_to(model: Model, region: str) -> Perturbation:
    """One firm MW more in a region, and one less in the others by their shares of energy."""
    shares = load_shares(model.system) + 1e-12
    shares[model.system.regions.index(region)] = 0
    taken = (_term(INJECTION, r, share) for r, share in enumerate(shares / shares.sum()))
    return firm(model, region) - Perturbation.total(taken)


def more_load(model: Model) -> Perturbation:
    """The whole load once more. A sample's level is the sum of the rises that lead up to it."""
    rises = np.diff(model.chains.levels["scale"], prepend=0)
    return Perturbation.total(
        _term(INJECTION, region, -rise, model.first_load_shape + region, bit)
        for region in range(len(model.system.regions))
        for rise, bit in zip(rises, model.bits.below_level, strict=True)
    )


def more_transfer(link: int) -> Perturbation:
    """One more MW each way, that never fails."""
    return _term(layout.TRANSFER, link, 1)


def extent_mw(model: Model, perturbation: Perturbation) -> tuple[float, float]:
    """The most MW that it takes away, as a negative number, and the most that it adds."""
    fleet, mw = model.fleet, [0.0]
    for (kind, index, shape, _), amount in perturbation.terms:
        if kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE):
            parts = fleet.storages if kind == layout.STORAGE_SIZE else fleet.responses
            mw.append(amount * parts["nameplate_mw"][index])
        elif kind in (INJECTION, layout.TRANSFER):
            mw.append(amount * model.shape_range[1, shape])
    return float(np.minimum(mw, 0).sum()), float(np.maximum(mw, 0).sum())


def as_batch(perturbations: Sequence[Perturbation]) -> layout.Batch:
    terms = [(*place, amount) for each in perturbations for place, amount in each.terms]
    first = np.cumsum([0, *(len(each.terms) for each in perturbations)], dtype=np.int64)
    return layout.Batch(first, np.array(terms, layout.TERM))


def _losses(model: Model, perturbation: Perturbation) -> Iterable[tuple[int, int, float, float]]:
    """The worst that each term can do to the rest of the system: region, shape and MW taken.

    Last is the least that it can take: 0 for one that does not act at all times.
    """
    fleet = model.fleet
    for (kind, index, shape, bit), amount in perturbation.terms:
        if kind == INJECTION and bit == NEVER_OUT:
            yield index, shape, -amount, -np.inf
        elif kind == INJECTION and (amount * model.shape_range[:, shape]).min() < 0:
            yield index, shape, -amount, 0
        elif kind == layout.TRANSFER:
            for end in ("origin", "end"):
                yield fleet.links[index][end], FLAT, abs(amount), 0
        elif kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE) and amount < 0:
            part = model.exchanges[kind][index]
            yield part.region, FLAT, -amount * part.give_mw, 0


def _charging_mw(model: Model, perturbation: Perturbation) -> np.ndarray:
    mw = np.zeros((model.fleet.regions.size, 1))
    for (kind, index, _, _), amount in perturbation.terms:
        if kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE) and amount > 0:
            part = model.exchanges[kind][index]
            mw[part.region] += amount * part.take_mw
    return mw


def need_of(model: Model, perturbations: Iterable[Perturbation], enough: float) -> Need:
    """What these need together. A loss within `enough` MW is one figure for all t, to be cheap."""
    regions = len(model.system.regions)
    worst, most, any_start = np.zeros((regions, 1)), np.zeros((regions, 1)), False
    for perturbation in perturbations:
        any_start |= any(place[0] == layout.STORAGE_START for place, _ in perturbation.terms)
        alike: dict[tuple[int, int, float, bool], float] = defaultdict(float)
        for region, shape, amount, least in _losses(model, perturbation):
            alike[region, shape, least, amount > 0] += amount
        losses = [(region, shape, mw, least) for (region, shape, least, _), mw in alike.items()]
        mw = np.zeros((regions, 1))
        for region, shape, amount, least in losses:
            mw[region] += max((amount * model.shape_range[:, shape]).max(), least)
        if mw.max() > enough and any(shape != FLAT for _, shape, _, _ in losses):
            mw = np.zeros((regions, model.steps.size))
            for region, shape, amount, least in losses:
                mw[region] += np.maximum(amount * model.shapes_by_row[shape], least)
        worst, most = (
            np.maximum(worst, mw),
            np.maximum(most, mw + _charging_mw(model, perturbation)),
        )
    charging_mw = (most - worst).max(axis=1, keepdims=True)
    return replace(model.need(worst, charging_mw), any_start=any_start)


def bounds_of(
    model: Model, perturbations: Sequence[Perturbation]
) -> tuple[np.ndarray, np.ndarray] | None:
    """By region, the most MW that any of these takes and gives. None if nothing bounds them."""
    kinds = {place[0] for perturbation in perturbations for place, _ in perturbation.terms}
    if model.debt_steps or kinds & {layout.STORAGE_START, layout.STORAGE_DURATION}:
        return None
    opposites = [perturbation * -1 for perturbation in perturbations]
    loss_mw, gain_mw = (need_of(model, x, np.inf).most_mw[:, 0] for x in (perturbations, opposites))
    return loss_mw + DUST_MW, gain_mw + DUST_MW
