import asyncio
from pathlib import Path

import click

from stationd import config, reload
from stationd.errors import SettingsError, WrongSetting
from stationd.setup import first_run, saving
from stationd.setup.editing import edited
from stationd.setup.fields import Field, WrongAnswer, read_answer


def _ask(field: Field) -> str:
    """Asks one question until the answer is valid."""
    choices = f"\n  Answer with one of: {', '.join(field.choices)}" if field.kind == "choice" else ""
    while True:
        answer: str = click.prompt(f"{field.label} {field.hint}".strip() + choices, field.default or None)
        answer = next((each for each in field.choices if each.lower() == answer.lower()), answer)
        try:
            read_answer(field, answer)
        except WrongAnswer as wrong:
            click.echo(f"  {wrong}", err=True)
        else:
            return answer


def _answered(text: str, path: Path) -> str:
    """Asks every question, and returns the settings' text with the answers written into it.

    If the new settings are invalid, the question at fault is asked again.
    """
    fields = {each.name: each for each in first_run.questions()}
    answers = {name: _ask(field) for name, field in fields.items()}
    while True:
        try:
            config.parse(new_text := edited(text, first_run.changes_from(answers)), path)
        except (WrongAnswer, WrongSetting) as error:
            wrong = error if isinstance(error, WrongAnswer) else first_run.wrong_answer(error)
            click.echo(f"  {answers[wrong.name]}: {wrong}", err=True)
            answers[wrong.name] = _ask(fields[wrong.name])
        else:
            return new_text


@click.command()
@click.option(
    "-c", "--config", "path", default="station.yaml", metavar="FILE", type=Path, show_default=True,
    help="The settings to write.",
)  # fmt: skip
def init(path: Path) -> None:
    """Set a station up by answering a few questions, as the console's first run does."""
    if not path.exists():
        text = _answered(first_run.FIRST_SETTINGS, path)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    else:
        text = saving.read_text(path)
        click.confirm(f"{path} exists. Write new prices and guesses into it, and keep the rest?", abort=True)
        saving.save(path, _answered(text, path), path.parent)
        if problem := asyncio.run(reload.ask_all(config.load(path))).problem:
            raise SettingsError(f"{path} is written, but is not in force: {problem}")
    click.echo(f"Wrote {path}. To see what it implies, run  stationd check -c {path}")
