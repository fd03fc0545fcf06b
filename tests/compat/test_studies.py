"""What studies have stored, in each format, still resumes."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from tests.compat import controlled, studies, studies_v2
from tests.compat.studies import FOLDER, REPS, STUDIES
from tests.support import assert_close

pytestmark = [
    pytest.mark.usefixtures("single"),
    pytest.mark.filterwarnings("ignore:.*held a failed fit"),
]


def first_leaves(path):
    """Of each stored job, in no order."""
    folders = list(path.glob("row-*")) or [path]
    parts = [sorted(folder.glob("part-*")) for folder in folders]
    return {np.concatenate([np.load(x)["leaf_0"] for x in found]).tobytes() for found in parts}


@pytest.mark.parametrize("name", [name for name in STUDIES if name != "methods"])
def test_the_stored_replications_come_back_and_extend(name, tmp_path):
    check_that_it_extends(STUDIES[name], FOLDER / name, tmp_path)


@pytest.fixture
def later_release(monkeypatch):
    """Within one release a function is known by its program, which any change in jaxord moves."""
    monkeypatch.setattr("jaxord._studies.checkpoints.identity.__version__", "later")


@pytest.mark.usefixtures("later_release")
@pytest.mark.parametrize("name", studies_v2.KEPT)
def test_format_2_comes_back_and_extends(name, tmp_path):
    check_that_it_extends(studies_v2.KEPT[name], studies_v2.FOLDER / name, tmp_path)


def check_that_it_extends(run, stored, tmp_path):
    path = shutil.copytree(stored, tmp_path / "copy")
    for _ in range(2):
        rows = run(reps=REPS + 20, checkpoint=path)
        found = {np.asarray(jax.tree.leaves(row)[0])[:REPS].tobytes() for row in rows}
        assert found == first_leaves(stored)
    assert count_added(path, stored) == 20 * len(rows)


def count_added(path, stored):
    parts = [x for x in path.rglob("part-*") if not (stored / x.relative_to(path)).exists()]
    return sum(int(end) - int(first) for _, first, end in (x.stem.split("-") for x in parts))


@pytest.mark.usefixtures("later_release")
def test_stored_sums_come_back_and_extend(tmp_path):
    stored = studies_v2.FOLDER / "summed"
    path = shutil.copytree(stored, tmp_path / "copy")
    found = studies_v2.summed(REPS + 20, checkpoint=path).summarize()
    assert count_added(path, stored) == 20 * 2
    expected = studies_v2.trials(REPS + 20).summarize()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("later_release")
@pytest.mark.parametrize("name", ["summed", "kept"])
def test_stored_controls_come_back_and_extend(name, tmp_path):
    stored, reps = controlled.FOLDER / name, controlled.REPS + 20
    path = shutil.copytree(stored, tmp_path / "copy")
    found = controlled.run(name, reps, checkpoint=path, keep=name == "kept").summarize()
    assert count_added(path, stored) == 20 and found["controls"][0] > 0
    expected = controlled.run(name, reps).summarize()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["small_site", "outliers"])
def test_a_changed_function_is_still_refused(name, tmp_path):
    path = shutil.copytree(FOLDER / name, tmp_path / name)
    with pytest.raises(ValueError, match="different function"):
        studies.study(lambda key: getattr(studies, name)(key, level=0.01), checkpoint=path)


def test_a_small_change_in_every_fit_is_not_put_down_to_the_solver(tmp_path):
    def shrunk(key, n, effect):
        fit = studies.trial(key, n, effect)
        return fit._replace(estimate=0.998 * fit.estimate)

    path = shutil.copytree(FOLDER / "trial", tmp_path / "copy")
    with pytest.raises(ValueError, match="different function"):
        studies.study(shrunk, {"n": [40], "effect": [0.7]}, checkpoint=path)


def test_results_under_an_ambiguous_name_go_to_their_own_row(tmp_path):
    path = shutil.copytree(FOLDER / "methods", tmp_path / "copy")
    draws = [model.sample for model in studies.coins()]
    for levels, means in [(draws[1:], [0.9]), (draws[::-1], [0.9, 0.1])]:
        rows = studies.study(studies.mean_of, {"draw": levels}, checkpoint=path)
        assert_close([row.mean() for row in rows], means, 0.02)
    assert len(list(path.glob("row-*"))) == 2


def test_failures_that_were_not_recorded_are_not_made_up(tmp_path):
    path = shutil.copytree(FOLDER / "small_site", tmp_path / "copy")
    found = jo.study(jax.random.key(5), studies.small_site, reps=REPS, checkpoint=path)
    assert found.summarize()["failed_fits"].isna().all()
