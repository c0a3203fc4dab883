"""`--method` takes what `solver.method` reports."""

import json


def test_names_joined_by_a_plus(run_hvi, root):
    model = root / "examples/lowest_price.hvi"
    done = run_hvi("solve", model, "--method", "highs+newton", "--json")
    assert done.status == 0 and json.loads(done.out)["solver"]["method"].startswith("highs")
    refused = run_hvi("solve", model, "--method", "highs+simplex")
    assert refused.status == 2 and "--method must be one of" in refused.err
