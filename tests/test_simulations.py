"""A few small cells of the simulation studies, and the command that runs them."""

import pytest

import simulations
from designs import STUDIES


def measured(study, settings, replicates, folder):
    design = next(design for each, design in STUDIES[study][1] if each == settings)
    return simulations.measures(simulations.run_cell(design, folder / "cell", replicates))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["normal", "chi2"])
def test_deconvolution_removes_the_bias_that_the_likelihood_has(errors, tmp_path):
    table = measured("grid", {"rows": 5, "errors": errors, "g": 1}, 40, tmp_path)
    slopes, shares = (table.xs(term, level="term") for term in ("x", "share"))
    ours = slopes.loc["deconvolution"]
    assert (ours.fits == 40).all()
    assert (ours.bias.abs() < 0.5 * ours.sd).all()  # Three Monte Carlo errors.
    assert (ours.covered >= 0.85).all()
    assert (shares.loc["deconvolution"].bias.abs() < 0.015).all()
    assert slopes.bias["ml", 0.9] < -slopes.sd["ml", 0.9]


def test_the_likelihood_is_right_under_its_own_law(tmp_path):
    table = measured("linear-paper", {"q": 0.5}, 40, tmp_path)
    assert (table.bias.abs() < 3.5 * table.bias_mc).all()
    # Galarza, Lachos and Bandyopadhyay (2017) give 0.040 to 0.043 for the coefficients.
    assert (table.rmse < 0.06).all()


@pytest.mark.slow
def test_a_stopped_run_goes_on_to_the_same_table(tmp_path, capsys):
    def run(folder, replicates):
        options = ["--replicates", replicates, "--jobs", "1", "--store", str(tmp_path / folder)]
        simulations.main(["cov-types", *options])
        return capsys.readouterr().out

    whole = run("whole", "4")
    assert run("parts", "3") != whole
    for path in (tmp_path / "parts").iterdir():
        path.write_text(path.read_text()[:-9])
    assert run("parts", "4") == whole


@pytest.mark.parametrize("old", ["", "| old |\n", "| old |\n\n"])
def test_a_written_table_ends_with_a_blank_line(old):
    page = simulations.with_table(f"<!-- a -->\n\n{old}## Next\n", "a", "| new |\n")
    assert page == "<!-- a -->\n\n| new |\n\n## Next\n"
