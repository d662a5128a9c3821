import numpy as np

import sparkrate
from tests.support import portfolio


def test_composed_and_separate_accents_are_one_level_in_fit_and_score():
    data = portfolio(600).replace({"zone": {"a": "Li\u00e8ge"}})
    mixed = data.assign(zone=data.zone.mask(data.id % 2 == 0, data.zone.str.normalize("NFD")))
    model = sparkrate.fit_model(
        mixed, terms=["zone"], exposure="exposure", claim_count="claim_count"
    )
    assert list(model.coefficients.query("term == 'zone'").level).count("Li\u00e8ge") == 1
    assert len(model.coefficients.query("term == 'zone'")) == 4
    frequency = model.tariff.score(mixed).frequency
    assert np.isfinite(frequency).all()
    assert frequency[data.zone == "Li\u00e8ge"].nunique() == 1
