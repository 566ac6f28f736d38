"""The examples in the README and the docs run as written."""

import inspect
import re
import shutil
from pathlib import Path

import nbclient
import nbformat
import pytest

import torch_rmc as rmc
from torch_rmc._command.main import main

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
def test_the_readmes_example(capsys):
    exec(blocks("README.md", "python")[0], {})
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("value 122.3") and "no policy earns over 122.3" in lines[-1]


@pytest.mark.slow
def test_the_certificates_example(capsys):
    exec(blocks("docs/certificates.md", "python")[0], {})
    assert "no policy earns over" in capsys.readouterr().out


GALLERY = blocks("docs/gallery.md", "python")
PRINTED = re.findall(r"> earns (\S+) ± ", (ROOT / "docs/gallery.md").read_text("utf-8"))


def test_every_model_of_the_gallery_has_its_figure():
    assert len(GALLERY) - 1 == len(PRINTED) == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torch_rmc.SolverWarning")
@pytest.mark.parametrize("number", range(6))
def test_the_gallery_earns_what_it_says(number):
    names = {}
    exec(GALLERY[0] + GALLERY[1 + number], names)
    found = names["policy"].diagnostics
    assert found.simulated_value == pytest.approx(
        float(PRINTED[number]), rel=1e-4, abs=4 * found.simulated_stderr
    )
    assert found.simulated_stderr < 5e-3 * abs(found.simulated_value)  # or anything would pass
    assert names["ax"].has_data()


@pytest.mark.parametrize(
    ("number", "name"), list(enumerate(["steering", "serial", "dual_sourcing"]))
)
def test_the_gallery_states_the_ready_made_problems(number, name):
    exec(GALLERY[0] + blocks("docs/gallery.md", "py")[number], names := {})
    made, stated = getattr(rmc.problems, name)(), names["problem"]
    values = [rmc.evaluate(problem, None, paths=64).value for problem in (made, stated)]
    assert made.x0 == stated.x0 and values[0] == pytest.approx(values[1], rel=1e-9)


@pytest.mark.slow
def test_the_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code, names = blocks("docs/guide.md", "python"), {}
    for block in code:
        exec(block, names)
    Path("model.py").write_text(code[0])
    Path("states.csv").write_text("-1\n3\n")
    for line in blocks("docs/guide.md", "sh")[0].splitlines():
        assert main(line.split()[1:]) == 0
    rows = capsys.readouterr().out.splitlines()[-2:]
    assert [row.split(",")[1] for row in rows] == ["act", "wait"]


def test_the_guides_order_list(run):
    for name, text in zip(("sales", "stocks"), blocks("docs/guide.md", "csv"), strict=True):
        Path(f"{name}.csv").write_text(text)
    solve, act = (line.split(" ", 1)[1] for line in blocks("docs/guide.md", "sh")[1].splitlines())
    assert run(f"{solve} --no-figures --no-tensorboard --paths 64")[0] == 0
    header, tea, rice = (line.split(",") for line in run(act)[1].splitlines())
    assert header == ["source", "target", "amount"] and tea[1] == "tea" and int(rice[2]) >= 2


@pytest.mark.slow
def test_the_tables_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("docs/tables.md", "python")), {})
    assert Path("rule.pt2").exists()


@pytest.mark.long
def test_the_tutorial(tmp_path):
    folder = shutil.copytree(ROOT / "docs/tutorial", tmp_path / "tutorial")
    notebook = nbformat.read(folder / "tutorial.ipynb", 4)
    nbclient.execute(notebook, cwd=folder)
    outputs = [own for cell in notebook.cells for own in cell.get("outputs", [])]
    shown = [own["data"].get("text/html", "") for own in outputs if "data" in own]
    for title in ("Problem", "Policy", "Certificate"):
        assert any(own.startswith("<table>") and title in own for own in shown)
    assert any("step/s" in own.get("text", "") for own in outputs)  # the progress bar
    assert [own["text"] for own in outputs if own.get("name") == "stderr"] == []


def test_the_docs_name_everything_public():
    """Each name as a whole word in code, with all the arguments of each function, and each flag."""

    def words(*pages):
        text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
        return set(
            re.findall(
                r"[\w-]+",
                " ".join(
                    re.findall(r"(?<!`)`([^`\n]+\n?[^`\n]*)`", re.sub(r"(?s)```.*?```", "", text))
                ),
            )
        )

    names = {*rmc.__all__, *rmc.plots.__all__, *rmc.problems.__all__}
    for function in filter(inspect.isfunction, (getattr(rmc, name) for name in rmc.__all__)):
        names |= set(inspect.signature(function).parameters)
    assert names - words("reference.md", "diagnostics.md") == set()
    flags = set(re.findall(r'"(--[a-z0-]+)"', inspect.getsource(inspect.getmodule(main))))
    assert flags - words("command.md") == {"--version"}
