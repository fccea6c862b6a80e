"""Progress of long runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def reporting(
    progress: bool | Callable[..., None], title: str, total: int | None
) -> Iterator[Callable[..., None]]:
    """A function of (steps done, loss if any): the user's own, a bar on stderr, or nothing."""
    if callable(progress) or not progress:
        yield progress or (lambda *_: None)
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns(), TimeElapsedColumn()  # it moves while compiling too
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)

        def report(done: int, loss: float | None = None) -> None:
            text = title if loss is None else f"{title}, loss {loss:.3e}"
            bar.update(task, completed=done, description=text)

        yield report
