"""One module for each group of commands. Every module here is found by itself, and has `register(app)`.

    import jaxseason as js
    from jaxseason._cli.groups import add_commands
    from jaxseason._cli.options import Outputs, Rtol
    from jaxseason._cli.subject import Subject
    from jaxseason._cli.terminal import print_table, progress_bar

    def register(app: typer.Typer) -> None:
        add_commands(app, verb)

    def verb(subject: Subject, outputs: Outputs, rtol: Rtol = 1e-6) -> None:
        "The first line shows in the list of commands."
        with progress_bar("Working") as progress:
            result = js.verb(subject.model, subject.params, rtol=rtol, progress=progress)
        outputs.write(result, js.plot.verb)

`--help` imports these modules, so they import JAX, NumPy, pandas, xarray and matplotlib only inside
functions (the names of `js` load on first use). Raise `ModelError` for one line on stderr and status 1.
`jaxseason plot` draws a saved result with the function of `js.plot` that its attribute `kind` names.
Tests run a command with `run` from tests/command_line.py.
"""
