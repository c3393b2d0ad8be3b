"""The commands of a centre's journal, and the meeting."""

from typing import Annotated

import typer

from rtalloc.cli import common
from rtalloc.cli.common import CaseArgument, JournalOption, JsonOption, SetOption, StoreOption
from rtalloc.core.upgrades import WEEK_TO_WEEK
from rtalloc.errors import InputError

EventArgument = Annotated[
    str,
    typer.Argument(metavar="EVENT", help="refer, amend, delivered, capacity, extra, withdraw, decision, sign or undo."),
]
KeysArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Such as id=0004 date=2027-03-09 modality=proton.")
]
PortOption = Annotated[int, typer.Option("--port", metavar="N", min=0, max=65535, help="0 takes any free port.")]
TimeLimitOption = Annotated[
    float | None, typer.Option("--time-limit", metavar="S", min=0, help="Stop each solve after S seconds.")
]


def _keys(pairs: list[str] | None) -> dict[str, str]:
    keys: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = map(str.strip, pair.partition("="))
        if not equals or key in keys:
            raise InputError(f"'{pair[:80]}': give each key once, as KEY=VALUE with no space, such as date=2027-03-09.")
        is_quoted = len(value) > 1 and value[0] == value[-1] == '"'
        keys[key] = value[1:-1] if is_quoted else value
    return keys


def record(
    case: CaseArgument,
    event: EventArgument,
    by: Annotated[str, typer.Option("--by", metavar="NAME", help="Who records it.", show_default=False)],
    keys: KeysArgument = None,
    reason: Annotated[
        str, typer.Option("--reason", metavar="TEXT", help="Why. A decision or an amendment needs one.")
    ] = "",
    journal: JournalOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Record an event in a centre's journal, and print its number."""
    from rtalloc.centre.recording import actions

    number, proposal = actions.record(case, event, _keys(keys), by, reason, common.options(overrides, journal=journal))
    for notice in proposal.notices:
        common.warn(notice)
    if as_json:
        common.print_json({"number": number, "recorded": proposal.event is not None, "warnings": proposal.notices})
    else:
        print(number)


def whatif(
    case: CaseArgument,
    event: EventArgument,
    keys: KeysArgument = None,
    by: Annotated[str, typer.Option("--by", hidden=True)] = "",  # so that a line of `record` can be tried as it is
    reason: Annotated[str, typer.Option("--reason", hidden=True)] = "",
    journal: JournalOption = None,
    store: StoreOption = None,
    time_limit: TimeLimitOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show who would win and lose by an event. Records nothing."""
    from rtalloc.centre.pages.comparison import comparison_blocks
    from rtalloc.centre.recording import actions

    with common.activity() as activity:
        options = common.options(
            overrides, journal=journal, store=store, time_limit_s=time_limit, progress=activity.step
        )
        found, after, proposal = actions.what_if(case, event, _keys(keys), options)
    for notice in proposal.notices:
        common.warn(notice)
    if as_json:
        common.print_json(found)
    else:
        common.show(comparison_blocks(found, after.saved))
        common.say("Nothing was recorded.")


def log(
    case: CaseArgument, journal: JournalOption = None, overrides: SetOption = None, as_json: JsonOption = False
) -> None:
    """List a centre's events, with who recorded them, when and why."""
    from rtalloc.centre.pages.journal import log_table
    from rtalloc.centre.recording import actions

    options = common.options(overrides, journal=journal)
    entries = actions.log(case, options)
    if as_json:
        common.print_json(actions.log_document(entries))
    elif entries:
        common.show([log_table(entries)])
    else:
        common.say(f"Nothing has been recorded in {actions.journal_of(case, options)}.")


def serve(
    case: CaseArgument,
    port: PortOption = 0,
    journal: JournalOption = None,
    store: StoreOption = None,
    time_limit: TimeLimitOption = None,
    overrides: SetOption = None,
) -> None:
    """Open a centre's allocation meeting for a browser on this machine, and print its address."""
    from rtalloc.centre.meeting.server import serve

    def announce(address: str) -> None:
        print(address, flush=True)
        common.note("Open this address in a browser. Whoever has it can read and record. Ctrl-C stops the server.")

    serve(case, common.options(overrides, journal=journal, store=store, time_limit_s=time_limit), port, announce)


def roll(arguments: Annotated[list[str] | None, typer.Argument()] = None) -> None:
    """Say what has taken its place."""
    raise InputError(WEEK_TO_WEEK)
