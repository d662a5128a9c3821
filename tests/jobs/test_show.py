"""`show` finds the kind of run that has the table."""

import sparkrate


def test_drift_is_that_of_the_latest_score(tmp_path, command):
    (tmp_path / "policies.csv").write_text("zone,claims\na,1\na,0\nb,2\n")
    spec = tmp_path / "motor.yaml"
    spec.write_text(
        "policies: {source: policies.csv, claim_count: claims}\n"
        "factors: {zone: {}}\n"
        "frequency: {counts: {terms: [zone]}}\n"
    )
    sparkrate.fit(spec)
    sparkrate.score(spec)
    status, output, errors = command("show", spec, "drift")
    assert status == 0, errors
    assert "psi" in output
