"""Every public direction against building that system and running it again, on random systems."""

import dataclasses

import numpy as np
import pytest
from expected import EMPTY_START, FEW_SAMPLES, JUMPS, OF_A_RANDOM_SYSTEM, expecting
from hypothesis import assume, given
from hypothesis import strategies as st
from systems import (
    derated,
    examples,
    random_fuelled,
    random_programme,
    random_response,
    random_store,
    random_system,
    resized,
    store,
    unit,
)

import capacc
from capacc import InputError, Line, Portfolio
from capacc.system.demand import load_shares
from capacc.system.description import selected

pytestmark = expecting(FEW_SAMPLES, JUMPS, EMPTY_START)
SAMPLES, STEP = 40, 1.5
SEEDS = st.integers(0, 10**6)


@st.composite
def systems(draw, regions=(1, 1, 2, 3), response=(False, True, "forgiven")):
    system = random_system(
        draw(SEEDS),
        stores=draw(st.integers(1, 3)),
        whole=draw(st.booleans()),
        response=draw(st.sampled_from(response)),
        regions=draw(st.sampled_from(regions)),
        season=draw(st.booleans()),
        features=draw(st.booleans()),
    ).scale_load(1.1)
    assume(risk(system) > 1)
    return system


def risk(system, metric="eue", firm_mw=0.0):
    """With firm MW in the first region. It shares no shortcut with the run that it checks."""
    baseline = capacc.simulate(with_firm(system, "R0", firm_mw), SAMPLES, every_step=True)
    return baseline.outcomes()[metric].mean().item()


def with_firm(system, region, mw):
    """Load would scale with the levels. So a gain is a plant, and a loss is more reserve."""
    lift = max(-mw, 0) / load_shares(system).min()
    sizes = lift * load_shares(system) + mw * (np.array(system.regions) == region)
    plants = [
        unit(f"Firm {name}", max(size, 0), region=name, class_="Firm")
        for name, size in zip(system.regions, sizes, strict=True)
    ]
    return system.replace(reserve_mw=system.reserve_mw + lift).add(*plants) if mw else system


def candidates(system, seed):
    """The system with the series that they need, and one candidate of each kind."""
    rng, series, here = np.random.default_rng(seed), {}, {"region": system.regions[-1]}
    new = [
        unit("New unit", 5, profile="wind", mttf_h=12, mttr_h=4),
        random_store(rng, "New store", series, system.time.size, whole=False),
        store("New hybrid", 3, 6, inflow_mw=8, profile="wind", injection_mw=5, mttf_h=30, mttr_h=4),
        random_response(rng, "New response", whole=False, forgiven=False),
    ]
    if seed % 2:
        new[0], new[1] = derated(rng, new[0]), random_fuelled(rng, "New store")
        new[3] = random_programme(rng, "New response")
    system = system.replace(series={**system.series, **series})
    return system, [dataclasses.replace(part, **here) for part in new]


def with_more(system, members):
    """`members` has MW for candidates, and for names of resources or classes."""
    for member, mw in members.items():
        if isinstance(member, str):
            there = sum(map(system.nameplate_mw, selected(system, member)))
            system = system.scale(member, 1 + mw / there)
        else:
            system = system.add(member).scale(member.name, mw / system.nameplate_mw(member))
    return system


def saved(baseline, metric="eue", **options):
    """The fall in risk over the step, for each direction."""
    options |= {"step": STEP, "metric": metric, "reference": "R0"}
    try:
        return capacc.accredit(baseline, "mri", **options).mri.values * STEP
    except InputError as error:
        assume("does not lower" not in str(error))
        raise


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(25)
@given(systems(), SEEDS, st.sampled_from(["eue", "lolh", "lold"]))
def test_a_step_forward_equals_the_system_built(system, seed, metric):
    system, new = candidates(system, seed)
    last = (*system.storage[1:][-1:], *system.demand_response[-1:])
    names = ["G1", "G2", "Wind", "S0", *(part.name for part in last)]
    mix = {"Battery": 0.3 * STEP, "G0": 0.2 * STEP, new[2]: 0.1 * STEP, new[3]: 0.4 * STEP}
    baseline, base = capacc.simulate(system, SAMPLES), risk(system, metric)
    found = [
        *saved(baseline, metric, resources=[*names, *new, Portfolio("Mix", mix)]),
        *saved(baseline, metric, resources=new[3]),
        *saved(baseline, metric, resources="Battery", by="class", joint=True),
    ]
    built = [*({one: STEP} for one in (*names, *new)), mix, {new[3]: STEP}, {"Battery": STEP}]
    wanted = [base - risk(with_more(system, members), metric) for members in built]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@expecting(*OF_A_RANDOM_SYSTEM)
@pytest.mark.statistical
@examples(15)
@given(systems())
def test_a_step_each_way_equals_the_systems_built(system):
    last = (*system.storage[1:][-1:], *system.demand_response[-1:])
    names = ["G1", "Wind", "S0", *(part.name for part in last)]
    mix = {"S0": 0.5 * STEP, "Thermal": 0.5 * STEP}
    resources = [*names, Portfolio("Mix", mix)]
    found = saved(capacc.simulate(system, SAMPLES), resources=resources, difference="central")
    wanted = [
        (
            risk(with_more(system, {n: -mw for n, mw in more.items()}))
            - risk(with_more(system, more))
        )
        / 2
        for more in [*({name: STEP} for name in names), mix]
    ]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@expecting(*OF_A_RANDOM_SYSTEM)
@pytest.mark.statistical
@examples(15)
@given(systems(regions=(2, 3)), st.sampled_from(["forward", "central"]), st.booleans())
def test_places_equal_the_systems_built(system, difference, has_room):
    """Beside each line that can fail, there may be one that cannot, and has room to shrink."""
    assume(system.lines)
    pairs = sorted({tuple(sorted((line.from_, line.to))) for line in system.lines})

    def with_lines(mw, wider=None, by=0.0):
        sizes = {pair: mw + by * (pair == wider) for pair in pairs}
        return system.add(
            *(Line(name=a + b, from_=a, to=b, capacity_mw=sizes[a, b]) for a, b in pairs)
        )

    firm_mw, central = 2.0 * has_room, difference == "central"
    case = with_lines(firm_mw)
    baseline = capacc.simulate(case, SAMPLES)

    def fall(built, both_ways):
        before = built(-STEP) if both_ways else case
        return (risk(before) - risk(built(STEP))) / (1 + both_ways)

    wanted = [
        fall(lambda mw, here=here: with_firm(case, here, mw), central) for here in system.regions
    ]
    np.testing.assert_allclose(
        saved(baseline, by="region", difference=difference), wanted, atol=1e-6
    )
    wanted = [fall(lambda mw, p=p: with_lines(firm_mw, p, mw), central and has_room) for p in pairs]
    found = saved(baseline, by="interface", difference=difference)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def assert_carries(system, load_mw, level):
    """Debts can make risk jump, so the level need only be passed within the tolerance."""
    near = [risk(system, firm_mw=gap - load_mw) for gap in (-2e-4, -1e-4, 0, 1e-4, 2e-4)]
    assert min(near) - 1e-9 <= level <= max(near) + 1e-9


@expecting(*OF_A_RANDOM_SYSTEM)
@pytest.mark.statistical
@examples(12)
@given(systems(regions=(1, 1, 2)), SEEDS, st.sampled_from(["ipa", "mri", "elcc"]))
def test_whole_and_marginal_credits_hold_the_risk_of_the_system_built(system, seed, method):
    system, new = candidates(system, seed)
    baseline, base = capacc.simulate(system, SAMPLES), risk(system)
    assume(
        risk(system, firm_mw=40) < 0.5 * base
    )  # Or no load at the reference makes up for a loss.
    part, options = new[seed % len(new)], {"reference": "R0", "tolerance": 1e-4}
    mix = {"Wind": 6.0, part: 3.0}
    resources = [part, Portfolio("Mix", mix), "S0", "Wind"]
    whole = capacc.accredit(baseline, method, resources=resources, addition="last-in", **options)
    changed = [system.add(part), with_more(system, mix), system.retire("S0"), system.retire("Wind")]
    for each, mw in zip(changed, whole.accredited_mw.values * [1, 1, -1, -1], strict=True):
        if not np.isnan(mw):
            assert_carries(each, mw, base)
    assert whole.accredited_mw[:2].notnull().all()
    step = capacc.accredit(baseline, "elcc", resources=part, step=STEP, **options)
    assert_carries(with_more(system, {part: STEP}), step.factor.item() * STEP, base)


@expecting(*OF_A_RANDOM_SYSTEM)
@examples(15)
@given(systems(), SEEDS)
def test_keeping_every_step_changes_nothing(system, seed):
    system, new = candidates(system, seed)
    found = [capacc.simulate(system, SAMPLES, every_step=every) for every in (False, True)]
    for view in (lambda b: b.outcomes(), lambda b: b.hourly(), lambda b: b.metrics(by="region")):
        screened, whole = map(view, found)
        for name in screened.data_vars.keys() - {"event_duration_stderr", "event_duration_rse"}:
            np.testing.assert_allclose(screened[name], whole[name], atol=1e-6, err_msg=name)
    for resources in ([*system.resources, *new[:3]], new):
        screened, whole = (capacc.accredit(b, "ipa", resources=resources) for b in found)
        for name in {"factor", "power_factor", "energy_factor"} & set(screened):
            np.testing.assert_allclose(screened[name], whole[name], atol=1e-4, err_msg=name)


def test_the_mode_that_keeps_every_step_does_keep_them():
    system = random_system(1, stores=2).scale_load(0.01)
    for every_step, rows in (
        (False, 0),
        (True, np.isfinite(capacc.simulate(system, 9).margin).sum()),
    ):
        evaluator = capacc.simulate(system, 9, every_step=every_step).head(9)._samples
        assert evaluator.reduce("rows", lambda model, samples, episodes: episodes.t.size) == rows


SCALED = [
    {"method": "ipa"},
    {"method": "ipa", "risk": "cvar:0.8"},
    {"method": "mri", "difference": "central"},
    {"method": "mri", "metric": "lolh"},
    {"method": "mri", "step": "auto"},
    {"method": "elcc", "by": "class"},
    {"method": "elcc", "metric": "lold"},
    {"method": "efc", "solver": "newton"},
    {"method": "mri", "addition": "last-in"},
    {"method": "ipa", "addition": "first-in"},
]


@pytest.mark.statistical
@pytest.mark.parametrize("options", SCALED, ids=str)
@pytest.mark.parametrize(
    "kind",
    [{"whole": True}, {"response": True}, {"regions": 2, "features": "smooth"}],
    ids=lambda kind: next(iter(kind)),
)
def test_the_unit_of_power_changes_no_factor_and_no_error(kind, options):
    system = random_system(4, stores=2, **kind)

    def run(scale):
        baseline = capacc.simulate(resized(system, scale), 400)
        return capacc.accredit(
            baseline, resources=["G1", "Wind", "Battery"], **{"step": STEP * scale} | options
        )

    wanted = run(1)
    for found in map(run, (0.01, 100)):
        np.testing.assert_allclose(found.factor, wanted.factor, atol=1e-4)
        np.testing.assert_allclose(found.stderr, wanted.stderr, rtol=0.01)


@pytest.mark.parametrize("metric", ["eue", "lolh"])
@pytest.mark.parametrize("method", ["mri", "elcc", "efc"])
def test_whole_credits_do_not_depend_on_the_step(method, metric):
    baseline = capacc.simulate(random_system(4, stores=2), 400)
    options = {"resources": ["G1", unit("New", 9, mttf_h=9, mttr_h=2)], "addition": "last-in"}
    first, *others = (
        capacc.accredit(baseline, method, step=step, metric=metric, **options)
        for step in (0.1, "pjm", "auto")
    )
    assert first.factor.notnull().all()
    assert all(first.equals(other) for other in others)
