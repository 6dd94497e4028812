import pandas as pd
import pytest

import capacc
from capacc.io.cases.rts_gmlc import source_folder


@pytest.mark.parametrize("source", ["rts-gmlc", source_folder()], ids=["case", "folder"])
def test_the_notes_say_how_far_nameplates_are_from_pmax(source):
    system = capacc.load(source)
    rated = pd.read_csv(source_folder() / "gen.csv").groupby("Category")["PMax MW"].sum()
    for name in ("Solar PV", "Solar RTPV"):
        peaks = sum(part.capacity_mw for part in system.units if part.class_ == name)
        words = f"{name} come to {peaks:,.1f} MW, {1 - peaks / rated[name]:.1%} under"
        assert any(words in note for note in system.notes)
    assert not any("nameplates of Hydro" in note for note in system.notes)
