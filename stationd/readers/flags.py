"""The flags that settle how a table spells its dates and numbers."""

import click

date_order_option = click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"], case_sensitive=False),
    help="The order of day, month and year, where the dates do not show it.",
)  # fmt: skip
decimal_option = click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, where the numbers do not show it."
)
