"""The flags that settle which rows of a table are meant, and how it spells its times and numbers."""

import click

date_order_option = click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
    help="The order of day, month and year, where the dates do not show it.",
)  # fmt: skip
swap_option = click.option(
    "--swap-day-month/--keep-day-month", default=None,
    help="Whether to undo a spreadsheet's swap of day and month up to the 12th. By default the rows decide.",
)  # fmt: skip
where_option = click.option(
    "--where", multiple=True, metavar="COLUMN=VALUE",
    help="Keep only the rows with this value. Repeat it for other values or columns.",
)  # fmt: skip
times_option = click.option(
    "--times", type=click.Choice(["start", "end"], case_sensitive=False),
    help="Whether a price's one time is the start or the end of its slot, where the heading does not say.",
)  # fmt: skip
decimal_option = click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the numbers do not show it."
)
