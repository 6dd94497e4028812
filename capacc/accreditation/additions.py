"""Average credit of a whole unit, class or portfolio.

The *capability* of a fleet is the firm load that it can carry beyond the baseline's, at the
baseline's risk. A resource's credit is the capability with it less the capability without it.
Last-in, the rest of the fleet is all there. First-in, the rest has no resource with a profile, no
storage and no demand response.

Along the way from one fleet to the other, capability grows at the rate of the marginal factor. So
the credit is also the integral of MRI or IPA, and the search for the two capabilities gives that
integral for every method, with no step and no error of integration.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from capacc.accreditation.directions import Direction, single
from capacc.accreditation.marginal import Credit, Method
from capacc.accreditation.roots import STRIDE, Equation, flat_stretches, solve_from_afar
from capacc.accreditation.solvers import Search
from capacc.questions.estimator import change
from capacc.questions.perturbation import NOTHING, Perturbation
from capacc.risk.noise import Noise
from capacc.system import Unit


def _fleets(method: Method, direction: Direction, first_in: bool) -> tuple[dict, dict]:
    """Each resource's MW less the baseline's: without the addition, and with it."""
    model, without = method.estimator.model, {}
    if first_in:
        without = {
            name: -model.system.nameplate_mw(part)
            for name, part in model.system.resources.items()
            if name not in model.candidates and (not isinstance(part, Unit) or part.profile)
        }
    if not direction.is_new:
        without |= {name: -mw for name, mw in direction.members.items()}
    added = {name: without.get(name, 0) + mw for name, mw in direction.members.items()}
    return without, without | added


def _moved(method: Method, fleet: dict[str, float]) -> Perturbation:
    model = method.estimator.model
    return Perturbation.total(single(model, name).per_mw * mw for name, mw in sorted(fleet.items()))


def moves(method: Method, directions: Sequence[Direction], first_in: bool) -> list[Perturbation]:
    """To each of the fleets that the credits compare."""
    return [_moved(method, fleet) for d in directions for fleet in _fleets(method, d, first_in)]


def _equation(
    method: Method, fleet: dict[str, float], level: float
) -> tuple[Perturbation, Equation]:
    model, moved = method.estimator.model, _moved(method, fleet)
    low, high = (math.fsum(bound(mw, 0) for mw in fleet.values()) for bound in (min, max))
    high = high if high > low else model.size_mw * STRIDE
    most, smooth = 2 * model.size_mw + high - low, method.estimator.is_smooth
    start = (low + high) / 2 if moved != NOTHING else 0.0
    search = Search(low, high, method.tolerance, start, limits=(-most, most), smooth=smooth)
    return moved, Equation(lambda mw: change(moved - method.firm * mw), search, level=level)


def _capabilities(
    method: Method, equations: dict[Perturbation, Equation]
) -> dict[Perturbation, Credit]:
    """In MW, in the `factor` field. The baseline's is 0, but a count may be flat around that."""
    estimator = method.estimator
    wanted = {moved: e for moved, e in equations.items() if moved != NOTHING or not e.search.smooth}
    solutions = solve_from_afar(estimator, method.name, [*wanted.values()], method.solver)
    stretches = flat_stretches(estimator, method.name, [*wanted.values()], solutions)
    found = {moved: Credit.of(*each) for moved, each in zip(wanted, stretches, strict=True)}
    flat_mw = found[NOTHING].flat_mw if NOTHING in found else 0.0
    return found | {NOTHING: Credit(0.0, Noise(0.0), 0, (), flat_mw=flat_mw)}


def average_credits(
    method: Method, directions: Sequence[Direction], first_in: bool
) -> list[Credit]:
    method = replace(method, name="elcc", central=False)
    level = float(method.estimator.estimate("risk", [[(1.0, NOTHING)]]).mean[0])
    # This stops if no amount of firm capacity has any effect.
    replace(method, name="mri", step_mw=method.estimator.model.size_mw).credits([])
    pairs = [
        [_equation(method, fleet, level) for fleet in _fleets(method, direction, first_in)]
        for direction in directions
    ]
    known = _capabilities(method, dict(end for pair in pairs for end in pair))
    sums = [
        [(-1 / direction.nameplate_mw, known[without]), (1 / direction.nameplate_mw, known[added])]
        for direction, ((without, _), (added, _)) in zip(directions, pairs, strict=True)
    ]
    return [
        credit.allowing_for_flats(direction.nameplate_mw)
        for direction, credit in zip(directions, method.combine(sums), strict=True)
    ]
