import os
import signal
import threading
import time
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import Mock

import pytest
from scipy.stats import norm

from botorch_glw import CandidateSet, InputError, Program, Study, StudyError
from botorch_glw.study.storage import CHANGES
from tests.helpers import small_candidates, through_a_pickle
from tests.study.running import counts, forked, run, until

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
LOAD = CandidateSet.from_distribution({"load": norm(5, 1), "id": norm()}, n=64)
ECHO = {"file": "stdout", "pattern": r"u (\S+)"}


@pytest.fixture
def deck(tmp_path):
    (tmp_path / "deck.sh").write_text("echo u {{load}}\n")
    return tmp_path / "deck.sh"


@pytest.fixture
def study(tmp_path):
    return Study(LOAD, path=tmp_path / "s.db")


def program(deck, **outputs):
    places = {"templates": [deck], "folder": deck.with_name("runs")}
    return Program(["sh", deck.name], outputs=outputs or {"u": ECHO}, **places)


@pytest.mark.parametrize("executor", [nullcontext, lambda: forked(2)])
def test_each_run_has_its_id_time_and_folder(study, deck, executor):
    study.tell([[5, 0]], [5.0])
    with executor() as pool:
        run(study, program(deck), 4, executor=pool, workers=2)
    told, *runs = study.table(details=True).itertuples()
    assert (told.id_, told.folder) == (1, "") and len(runs) == 3
    for row in runs:
        assert Path(row.folder) == deck.with_name("runs") / str(row.id_)
        printed = float(Path(row.folder, "stdout").read_text().split()[1])
        assert row.y == printed == pytest.approx(row.load) and row.seconds > 0
    study.tell(study.table(details=True))
    assert counts(study) == (4, 0, 0)


def test_a_function_has_a_time_even_if_it_fails_and_no_folder(study):
    study.tell([[5, 0]], [5.0])
    table = run(study, lambda x: time.sleep(0.05) or 1 / 0, 2).table(details=True)
    assert list(table)[-3:] == ["id_", "seconds", "reason"] and table.seconds[1] >= 0.05


def test_a_callable_that_has_every_attribute_is_a_plain_function(study):
    assert run(study, Mock(return_value=2.0), 1).Y.tolist() == [[2.0]]


def test_a_changed_deck_is_refused_even_by_a_finished_study(study, deck, tmp_path):
    run(study, program(deck), 2)
    deck.write_text("echo u -{{load}}\n")
    before = (tmp_path / "s.db").read_bytes()
    with pytest.raises(StudyError, match=r"deck\.sh.* changed"):
        run(Study(LOAD, path=tmp_path / "s.db"), program(deck), 2)
    assert (tmp_path / "s.db").read_bytes() == before
    run(run(study, program(deck), 3, changed=True), program(deck), 4)
    assert study.Y.sign().view(-1).tolist() == [1, 1, -1, -1]
    (change,) = study.store.get(CHANGES)
    assert change["results"] == 2 and "deck.sh" in change["what"][0]


def test_an_added_output_is_read_from_the_folders_and_no_other_changes(deck, tmp_path):
    def opened(*outputs):
        return Study(LOAD, path=tmp_path / "s.db", outputs=outputs)

    deck.write_text("echo u {{load}}; echo v 7\n")
    before = run(opened("u"), program(deck), 3).Y.view(-1).tolist()
    (tmp_path / "runs" / "1" / "stdout").write_text("u -1\nv 8\n")
    (tmp_path / "runs" / "2" / "stdout").unlink()
    wider = program(deck, v=ECHO | {"pattern": r"v (\S+)"}, u=ECHO)
    v, u = run(opened("v", "u"), wider, 3).Y.nan_to_num().T.tolist()
    assert (v, u) == ([8, 0, 7], before)


@pytest.mark.parametrize("edit", ["echo 'echo u 0' >", "rm"])
def test_a_deck_that_is_edited_during_the_run_ends_it_at_no_cost(study, deck, edit):
    deck.write_text(f"echo u 1; {edit} '{deck}'\n")
    with pytest.raises(StudyError, match=r"deck\.sh"):
        run(study, program(deck))
    assert study.Y.tolist() == [[1]] and counts(study) == (1, 0, 1)


def test_a_program_that_cannot_serve_is_refused_before_any_run(study, deck):
    for target, f, cause in [
        (Study(small_candidates(8)), program(deck), "named inputs"),
        (study, program(deck, u=ECHO, v=ECHO), "needs `outputs=`"),
        (
            Study(LOAD, outputs=["u", "v"]),
            program(deck),
            r"\['u'\], so.*not \('u', 'v'\)",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            run(target, f)
    deck.write_text("echo u {{lode}}\n")
    with pytest.raises(InputError, match="lode"):
        run(study, program(deck))
    assert counts(study) == (0, 0, 0) and not deck.with_name("runs").exists()


@pytest.mark.parametrize("field", ["{{load:.2f}}", "{{load:4}}", "{{area:10.4f}}"])
def test_a_format_that_is_too_coarse_is_refused_before_any_run(deck, field):
    study = Study(
        CandidateSet.from_distribution({"load": norm(5), "area": 7.85e-5}, n=8)
    )
    deck.write_text(f"echo u {field}")
    with pytest.raises(InputError, match="deck.sh has .* too coarse"):
        run(study, program(deck))
    assert counts(study) == (0, 0, 0) and not deck.with_name("runs").exists()


def test_a_constant_is_written_in_the_type_that_it_was_given_in(deck):
    p_x = {"load": norm(5), "span": 7.0, "bays": 4}
    deck.write_text("echo u {{load:8}} {{span}} {{bays}}")
    study = through_a_pickle(Study(CandidateSet.from_distribution(p_x, n=8)))
    run(study, program(deck), 1)
    assert (deck.with_name("runs") / "1" / deck.name).read_text().endswith(" 7.0 4")


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.parametrize("end", ["timeout", "Ctrl-C"])
def test_the_program_does_not_outlive_its_evaluation(study, deck, end):
    deck.write_text("echo $$; exec sleep 600\n")
    printed = deck.with_name("runs") / "1" / "stdout"

    def interrupt():
        until(lambda: printed.exists() and printed.read_text())
        os.kill(os.getpid(), signal.SIGINT)

    if end == "Ctrl-C":
        threading.Thread(target=interrupt).start()
    with pytest.raises(StudyError if end == "timeout" else KeyboardInterrupt):
        run(study, program(deck), 1, workers=2, timeout=1 if end == "timeout" else None)
    until(lambda: not is_alive(int(printed.read_text())))
    assert counts(study) == ((0, 1, 0) if end == "timeout" else (0, 0, 1))
