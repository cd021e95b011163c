"""Products in and out: cases and scores."""

from unittest.mock import patch


def cf_findings(path):
    """What the checker holds against a file, at its two higher priorities."""
    from compliance_checker.suite import CheckSuite

    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as dataset:
        results, errors = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    failed = [result for result in results if result.weight > 1 and result.value[0] < result.value[1]]
    return [*errors, *(message for result in failed for message in result.msgs)]


def stac_schemas_met(item):
    """How many schemas the item was validated against; raises if it fails one."""
    import pystac.validation

    with patch.object(pystac.StacIO, "default", side_effect=AssertionError("a schema is not at hand")):
        return len(pystac.validation.validate_dict(item))
