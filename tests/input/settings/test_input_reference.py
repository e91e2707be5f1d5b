"""docs/input.md stays complete and true."""

import re
import tomllib
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

from dmet_mpi.input import limits, load_input
from dmet_mpi.input.settings.schema import SYSTEMS, TABLES

PAGE = (Path(__file__).parents[3] / "docs" / "input.md").read_text(encoding="utf-8")
SECTIONS = {f'kind = "{kind}"': model for kind, model in SYSTEMS.items() if kind != "pyscf"}
SECTIONS |= {f"[{name}]": model for name, model in TABLES.items()}


def choices(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {choice for inner in get_args(annotation) for choice in choices(inner)}


@pytest.mark.parametrize("heading", SECTIONS)
def test_every_key_default_and_choice(heading):
    section = PAGE.split(f"# `{heading}`\n")[1].split("\n#")[0]
    rows = {key: rest for key, *rest in re.findall(r"^\| `(\w+)` \|(.*?)\|(.*)\|$", section, re.M)}
    fields = {key: field for key, field in SECTIONS[heading].model_fields.items() if key != "kind"}
    assert rows.keys() == fields.keys()
    for key, field in fields.items():
        default, meaning = (cell.strip() for cell in rows[key])
        assert (default == "required") == field.is_required(), key
        if default.startswith('`"') or re.fullmatch("`[^`]*`", default):
            assert tomllib.loads(f"x = {default.strip('`')}")["x"] == field.default, key
        elif default != "required":
            assert field.default == (2 / 3 if default == "2/3" else None), key
        assert all(f"`{choice}`" in meaning for choice in choices(field.annotation)), key


def test_examples_load():
    examples = re.findall(r"```toml\n(.*?)```", PAGE, re.S)
    assert [len(load_input(tomllib.loads(text)).calculations) for text in examples] == [1, 1, 4]


def test_limits_are_stated():
    stated = re.findall(r"\d[\d,]*\d|\d", PAGE.split("## Limits")[1])
    values = [value for name, value in vars(limits).items() if name.isupper()]
    assert sorted(stated) == sorted(f"{value:,}" for value in values)
