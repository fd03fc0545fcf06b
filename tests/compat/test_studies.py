"""What studies have stored, in each format, still resumes."""

import errno
import os
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import jaxord as jo
from tests.compat import controlled, manual, studies, studies_v2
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


@pytest.mark.parametrize("name", studies_v2.KEPT)
@pytest.mark.accelerator
def test_format_2_comes_back_and_extends(name, tmp_path):
    check_that_it_extends(studies_v2.KEPT[name], studies_v2.FOLDER / name, tmp_path)


@pytest.mark.parametrize("name", manual.KEPT)
def test_the_studies_of_the_manual_come_back_and_extend(name, tmp_path):
    check_that_it_extends(manual.KEPT[name], manual.FOLDER / name, tmp_path, manual.REPS)


@pytest.mark.parametrize("name", manual.SUMMED)
def test_the_sums_of_the_manual_give_the_recorded_table(name, tmp_path):
    stored = manual.FOLDER / f"{name}_summed"
    path = shutil.copytree(stored, tmp_path / "copy")
    found = manual.SUMMED[name](reps=manual.REPS, checkpoint=path).summarize()
    recorded = pd.read_csv(f"{stored}.csv")
    pd.testing.assert_frame_equal(found[recorded.columns], recorded, check_dtype=False, rtol=1e-12)
    assert contents(path) == contents(stored)


def contents(path):
    return {x.relative_to(path): x.read_bytes() for x in path.rglob("*") if x.is_file()}


def check_that_it_extends(run, stored, tmp_path, reps=REPS):
    path = shutil.copytree(stored, tmp_path / "copy")
    for _ in range(2):
        rows = run(reps=reps + 20, checkpoint=path)
        found = {np.asarray(jax.tree.leaves(row)[0])[:reps].tobytes() for row in rows}
        assert found == first_leaves(stored)
    assert count_added(path, stored) == 20 * len(rows)


def count_added(path, stored):
    parts = [x for x in path.rglob("part-*") if not (stored / x.relative_to(path)).exists()]
    return sum(int(end) - int(first) for _, first, end in (x.stem.split("-") for x in parts))


def test_stored_sums_come_back_and_extend(tmp_path):
    stored = studies_v2.FOLDER / "summed"
    path = shutil.copytree(stored, tmp_path / "copy")
    found = studies_v2.summed(REPS + 20, checkpoint=path).summarize()
    assert count_added(path, stored) == 20 * 2
    expected = studies_v2.trials(REPS + 20).summarize()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["summed", "kept"])
@pytest.mark.accelerator
def test_stored_controls_come_back_and_extend(name, tmp_path):
    stored, reps = controlled.FOLDER / name, controlled.REPS + 20
    path = shutil.copytree(stored, tmp_path / "copy")
    found = controlled.run(name, reps, checkpoint=path, keep=name == "kept").summarize()
    assert count_added(path, stored) == 20 and found["controls"][0] > 0
    expected = controlled.run(name, reps).summarize()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "level"), [("small_site", 0.01), ("small_site", 0.2), ("outliers", 0.01)]
)
def test_a_changed_function_is_still_refused(name, level, tmp_path):
    path = shutil.copytree(FOLDER / name, tmp_path / name)
    with pytest.raises(ValueError, match="different function"):
        studies.study(lambda key: getattr(studies, name)(key, level=level), checkpoint=path)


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


@pytest.mark.parametrize(("effect", "scale"), [(1.3, 1), (1.5, 1.1)])
def test_a_changed_effect_is_not_put_down_to_a_slow_search(effect, scale, tmp_path):
    def weaker(key, link):
        x, noise = jax.random.normal(key, (2, 7))
        return jo.analysis.binary(effect * x + noise > 0, scale * x, link=link)

    path = shutil.copytree(FOLDER / "tiny", tmp_path / "copy")
    with pytest.raises(ValueError, match="different function"):
        studies.study(weaker, {"link": ["cauchit"]}, checkpoint=path)


def test_format_1_opens_where_nothing_can_be_written(tmp_path, monkeypatch):
    """Permissions do not bind the superuser, so the writes themselves are refused."""

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    path = shutil.copytree(FOLDER / "partials", tmp_path / "copy")
    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    monkeypatch.setattr("jaxord._studies.checkpoints.store.write_archive", refuse)
    monkeypatch.setattr(os, "access", lambda *_, **__: False)
    rows = STUDIES["partials"](checkpoint=path)
    assert {np.asarray(row).tobytes() for row in rows} == first_leaves(FOLDER / "partials")
    with pytest.raises(OSError, match="What was saved before is intact"):
        STUDIES["partials"](reps=REPS + 20, checkpoint=path)
    assert contents(path) == contents(FOLDER / "partials")


def test_no_file_of_format_1_is_rewritten_so_a_kill_can_lose_none(tmp_path):
    path = shutil.copytree(FOLDER / "partials", tmp_path / "copy")
    before = {x: (x.stat().st_ino, x.stat().st_mtime_ns) for x in path.rglob("*.npz")}
    STUDIES["partials"](reps=REPS + 20, checkpoint=path)
    assert before == {x: (x.stat().st_ino, x.stat().st_mtime_ns) for x in before}
