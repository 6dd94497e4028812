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
from capacc.system import Storage, Unit
from capacc.system.demand import load_shares
from capacc.system.description import home_region, is_home
from capacc.system.operation import capacity_per_mw, region_of

Place = tuple[int, int, int, int]  # kind, index, shape and bit, as in layout.TERM


@dataclass(frozen=True)
class Perturbation:
    """A sparse vector of changes to a system, as (place, amount) pairs.

    Perturbations can be added, and multiplied by a number. They are hashable, so that equal ones
    are evaluated once.
    """

    terms: tuple[tuple[Place, float], ...] = ()

    @staticmethod
    def total(parts: Iterable["Perturbation"]) -> "Perturbation":
        """Return the sum of some perturbations, with its terms sorted and none of them zero."""
        amounts: dict[Place, float] = defaultdict(float)
        for part in parts:
            for place, amount in part.terms:
                amounts[place] += amount
        nonzero = [(place, amount) for place, amount in amounts.items() if amount]
        return Perturbation(tuple(sorted(nonzero)))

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
    """Return a perturbation of one term, which acts only while the outage bit `bit` is clear."""
    place = (kind, index, shape, bit)
    return Perturbation(((place, 1.0),)) * amount


def more_of(model: Model, name: str) -> Perturbation:
    """Return one more MW of a resource, which fails when the resource does.

    A storage grows in power and energy together.
    """
    part = model.system.resources[name]
    if isinstance(part, Unit):
        region = region_of(model.system, part)
        _, kept, lost = model.shapes.outputs[name]
        # One piece of the unit is gone only in a full outage, and the other in a partial one too.
        out_bit = model.bits.out.get(name, NEVER_OUT)
        reduced_bit = model.bits.reduced.get(name, NEVER_OUT)
        lost_when_out = _term(INJECTION, region, kept.share, kept.shape, out_bit)
        lost_when_reduced = _term(INJECTION, region, lost.share, lost.shape, reduced_bit)
        return (lost_when_out + lost_when_reduced) * capacity_per_mw(part)
    kind = layout.STORAGE_SIZE if isinstance(part, Storage) else layout.RESPONSE_SIZE
    nameplate_mw = model.system.nameplate_mw(part)
    return _term(kind, model.index_of[name], 1 / nameplate_mw if nameplate_mw else 0)


def longer(model: Model, name: str) -> Perturbation:
    """Return a doubling of a storage's energy at the same power. Only small multiples are exact."""
    return _term(layout.STORAGE_DURATION, model.index_of[name], 1)


def full_start(model: Model, name: str) -> Perturbation:
    """Return the change that makes a storage full at the start of each scenario."""
    storage = model.fleet.storages[model.index_of[name]]
    full_mwh = model.specs(storage, model.fleet.storage_specs)["energy_mwh"].max()
    return _term(layout.STORAGE_START, model.index_of[name], full_mwh - storage["initial_mwh"])


def firm_in(region: int) -> Perturbation:
    """Return one MW that never fails, in the region at this position, which may be external."""
    return _term(INJECTION, region, 1)


def firm(model: Model, region: str | None = None) -> Perturbation:
    """Return one MW that never fails, in a home region or spread by their shares of energy."""
    system = model.system
    if region is not None:
        return firm_in(system.regions.index(home_region(system, region)))
    shares = enumerate(load_shares(system))
    return Perturbation.total(_term(INJECTION, r, share) for r, share in shares)


def less_margin(by_region_mw: Iterable[float]) -> Perturbation:
    """Return a steady loss of so many MW in each region."""
    return Perturbation.total(_term(INJECTION, r, -mw) for r, mw in enumerate(by_region_mw))


def moved_to(model: Model, region: str) -> Perturbation:
    """Return one more firm MW in a region, taken from the others by their shares of energy."""
    # The others may all be without load.
    shares = load_shares(model.system) + 1e-12 * is_home(model.system)
    shares[model.system.regions.index(region)] = 0
    taken = (_term(INJECTION, r, share) for r, share in enumerate(shares / shares.sum()))
    return firm(model, region) - Perturbation.total(taken)


def more_load(model: Model) -> Perturbation:
    """Return the whole home load once more, at the load level of each sample.

    A level's scale is the sum of the rises from one level to the next that lead up to it. So there
    is a term for each rise, which a bit switches off in the samples of lower levels.
    """
    rises = np.diff(model.chains.levels["scale"], prepend=0)
    return Perturbation.total(
        _term(INJECTION, region, -rise, model.shapes.first_load + region, bit)
        for region in np.flatnonzero(is_home(model.system)).tolist()
        for rise, bit in zip(rises, model.bits.below_level, strict=True)
    )


def more_transfer(link: int) -> Perturbation:
    """Return one more MW of transfer each way over a link, which never fails."""
    return _term(layout.TRANSFER, link, 1)


def extent_mw(model: Model, perturbation: Perturbation) -> tuple[float, float]:
    """Return the most MW that a perturbation takes away (below 0), and the most that it adds."""
    fleet = model.fleet
    mw = [0.0]
    for (kind, index, shape, _), amount in perturbation.terms:
        if kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE):
            parts = fleet.storages if kind == layout.STORAGE_SIZE else fleet.responses
            mw.append(amount * parts["nameplate_mw"][index])
        elif kind in (INJECTION, layout.TRANSFER):
            mw.append(amount * model.shapes.range[1, shape])
    return float(np.minimum(mw, 0).sum()), float(np.maximum(mw, 0).sum())


def as_batch(perturbations: Sequence[Perturbation]) -> layout.Batch:
    """Pack perturbations into the flat arrays that the kernels read."""
    terms = [(*place, amount) for each in perturbations for place, amount in each.terms]
    lengths = [len(each.terms) for each in perturbations]
    first = np.cumsum([0, *lengths], dtype=np.int64)
    return layout.Batch(first, np.array(terms, layout.TERM))


def _losses(model: Model, perturbation: Perturbation) -> Iterable[tuple[int, int, float, float]]:
    """Yield the worst that each term can take from the margin, as (region, shape, MW, floor).

    The loss in a step is the MW times the shape, but no less than the floor. The floor is 0 for a
    term that does not act at all times, as its gains cannot be relied on.
    """
    fleet = model.fleet
    for (kind, index, shape, bit), amount in perturbation.terms:
        if kind == INJECTION and bit == NEVER_OUT:
            yield index, shape, -amount, -np.inf
        elif kind == INJECTION and (amount * model.shapes.range[:, shape]).min() < 0:
            yield index, shape, -amount, 0
        elif kind == layout.TRANSFER:
            for end in ("origin", "end"):
                yield fleet.links[index][end], FLAT, abs(amount), 0
        elif kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE) and amount < 0:
            part = model.exchanges[kind][index]
            yield part.region, FLAT, -amount * part.give_mw, 0


def _charging_mw(model: Model, perturbation: Perturbation) -> np.ndarray:
    """Return by (region, 1) the most MW that added storage and demand response can draw."""
    mw = np.zeros((model.fleet.regions.size, 1))
    for (kind, index, _, _), amount in perturbation.terms:
        if kind in (layout.STORAGE_SIZE, layout.RESPONSE_SIZE) and amount > 0:
            part = model.exchanges[kind][index]
            mw[part.region] += amount * part.take_mw
    return mw


def _loss_mw(model: Model, perturbation: Perturbation, enough: float) -> np.ndarray:
    """Return the most that a perturbation takes from the margin, by (region, t) or (region, 1)."""
    # Terms of one sign on the same shape are summed first, as a fleet of units has many.
    alike: dict[tuple[int, int, float, bool], float] = defaultdict(float)
    for region, shape, amount, floor in _losses(model, perturbation):
        alike[region, shape, floor, amount > 0] += amount
    losses = [(region, shape, mw, floor) for (region, shape, floor, _), mw in alike.items()]

    regions = len(model.system.regions)
    peak_mw = np.zeros((regions, 1))
    for region, shape, amount, floor in losses:
        peak_mw[region] += max((amount * model.shapes.range[:, shape]).max(), floor)
    is_steady = all(shape <= FLAT for _, shape, _, _ in losses)
    if is_steady or peak_mw.max() <= enough:
        return peak_mw

    by_step_mw = np.zeros((regions, model.steps.size))
    for region, shape, amount, floor in losses:
        if shape < 0:  # Any step may draw the worst hour of the history.
            by_step_mw[region] += max((amount * model.shapes.range[:, shape]).max(), floor)
        else:
            by_step_mw[region] += np.maximum(amount * model.shapes_by_row[shape], floor)
    return by_step_mw


def part_of(batch: layout.Batch, some: slice) -> layout.Batch:
    """Return the batch of some consecutive perturbations of another."""
    start, stop, _ = some.indices(batch.first.size - 1)
    first = batch.first[start : stop + 1]
    return layout.Batch(first - first[0], batch.terms[first[0] : first[-1]])


def need_of(model: Model, perturbations: Iterable[Perturbation], enough: float) -> Need:
    """Return the need that covers every one of these perturbations.

    A loss that never passes `enough` MW is given as one figure for all steps, which is cheaper.
    """
    regions = len(model.system.regions)
    worst_mw = np.zeros((regions, 1))
    with_charging_mw = np.zeros((regions, 1))
    any_start = False
    for perturbation in perturbations:
        any_start |= any(place[0] == layout.STORAGE_START for place, _ in perturbation.terms)
        loss_mw = _loss_mw(model, perturbation, enough)
        worst_mw = np.maximum(worst_mw, loss_mw)
        with_charging_mw = np.maximum(with_charging_mw, loss_mw + _charging_mw(model, perturbation))
    charging_mw = (with_charging_mw - worst_mw).max(axis=1, keepdims=True)
    return replace(model.need(worst_mw, charging_mw), any_start=any_start)


def bounds_of(
    model: Model, perturbations: Sequence[Perturbation]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return by region the most MW that any of these perturbations takes, and that any gives.

    Return None if no change of margin bounds their effect: with debts, or with a change to a
    storage's duration or start.
    """
    kinds = {place[0] for perturbation in perturbations for place, _ in perturbation.terms}
    if model.debt_steps or kinds & {layout.STORAGE_START, layout.STORAGE_DURATION}:
        return None
    opposites = [perturbation * -1 for perturbation in perturbations]
    loss_mw = need_of(model, perturbations, np.inf).most_mw[:, 0]
    gain_mw = need_of(model, opposites, np.inf).most_mw[:, 0]
    return loss_mw + DUST_MW, gain_mw + DUST_MW
