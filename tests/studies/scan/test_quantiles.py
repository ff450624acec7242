import re

import numpy as np
import pytest

from sympim_mpi.studies.scan.table import caution_about_quantiles, quantiles


@pytest.mark.parametrize("cases", [1, 5, 20, 99])
def test_the_stated_share_is_that_of_many_such_samples(cases):
    # Of a uniform distribution, the share below a value is that value.
    shares = [100 * quantiles(sample)[0] for sample in np.random.default_rng(1).random((4000, cases))]
    mean, spread = map(float, re.search(r"\((\d+) ± (\d+)\) %", caution_about_quantiles(cases)).groups())
    assert (mean, spread) == pytest.approx((np.mean(shares), np.std(shares)), abs=1.5)


def test_enough_cases_need_no_caution():
    assert caution_about_quantiles(100) == ""


def test_a_scan_of_few_seeds_says_so_in_its_table_and_its_report(cli, tmp_path):
    flags = "--study", "threshold", "--set", "cavity.0.frequency_spread=3 MHz", "--seeds", "2", "--output", "out"
    assert "Quantiles of only 2 cases are rough" in cli("scan", "breakup_above", *flags).stdout
    cli("plot", "out")
    assert "Quantiles of only 2 cases are rough" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
