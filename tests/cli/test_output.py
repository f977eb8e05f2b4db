"""What goes to which stream and file."""

import json

import pytest

QUICK = "discovery count.json --rtol 0.05 --seed 1 --workers 1"


def test_the_default_is_a_table_and_silence_on_standard_error(run):
    outcome = run(QUICK)
    assert outcome.stdout.startswith("Discovery test: count.json")
    assert (outcome.exit_code, outcome.stderr) == (0, "")


def test_warnings_are_plain_sentences_given_once(run):
    outcome = run("discovery count.json --rtol 1e-5 --max-toys 500 --seed 1 --json --quiet")
    result = json.loads(outcome.stdout)
    assert (outcome.exit_code, result["precise"]) == (0, False)
    assert result["warnings"]
    assert outcome.stderr.splitlines() == [f"Warning: {each}" for each in result["warnings"]]


@pytest.mark.parametrize(
    ("options", "start"), [("out.txt", "Discovery"), ("out.json", "{"), ("out.txt --json", "{")]
)
def test_the_format_of_the_output_file(run, folder, options, start):
    assert run(f"{QUICK} --output-file {options}").stdout
    assert (folder / options.split()[0]).read_text(encoding="utf-8").startswith(start)


@pytest.mark.parametrize(
    ("line", "label"),
    [("discovery count.json", "Observed"), ("upper-limit count.json", "Expected")],
)
def test_the_plot_suits_the_command(answer, folder, line, label):
    answer(f"{line} --plot picture.svg")
    assert label in (folder / "picture.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--output-file missing/out.txt", "cannot be written"),
        ("--output-file .", "directory"),
        ("--output-file ./count.json", "overwrite"),
        ("--output-file job.run", "overwrite"),
        ("--plot missing/out.png", "cannot be written"),
        ("--plot out.doc", ".png"),
    ],
)
def test_paths_are_checked_before_the_run(run, folder, options, said):
    before = set(folder.iterdir())
    outcome = run(f"{QUICK} --save job.run {options}")
    assert outcome.exit_code == 2
    assert said in outcome.stderr
    assert set(folder.iterdir()) == before


def test_a_result_outlives_its_folder(run, folder):
    (folder / "out").mkdir()
    script = (folder / "linear.py").read_text() + "\nimport os; os.rmdir('out')"
    (folder / "tidy.py").write_text(script)
    outcome = run(
        "goodness-of-fit tidy.py:null --rtol 0.1 --seed 1 --output-file out/a --plot kept.png"
    )
    assert outcome.exit_code == 1
    assert "p-value" in outcome.stdout
    assert "could not be written" in outcome.stderr
    assert (folder / "kept.png").exists()
