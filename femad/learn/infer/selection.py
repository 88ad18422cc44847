"""Selecting the terms: the search ranks sets of terms, and the best are trained in full."""

from typing import NamedTuple

import numpy as np

from femad._errors import SolveError
from femad.learn.infer.discovery import Candidate, Choice, Discovery
from femad.learn.infer.search import Search
from femad.learn.infer.verdict import Remark
from femad.learn.optimise.optimiser import AbstractOptimiser
from femad.learn.optimise.training import Log, Trained
from femad.learn.problem.reduced import ReducedModel
from femad.models.parameters import Mask, Vector


class Selection(NamedTuple):
    """The outcome of the search for terms.

    Attributes:
        trained: The chosen law, or the full one if none bore out its estimate.
        free: The parameters of its terms.
        candidates: The best law of each size.
        rivals: The values of other laws that fit about as well as the chosen one.
        remarks: What the verdict should say of the choice.
    """

    trained: Trained
    free: Mask
    candidates: list[Candidate]
    rivals: list[Vector]
    remarks: list[Remark]

    @property
    def has_chosen(self) -> bool:
        return any(candidate.chosen for candidate in self.candidates)

    @classmethod
    def of_all_terms(cls, trained: Trained) -> "Selection":
        return cls(trained, free=trained.problem.free, candidates=[], rivals=[], remarks=[])


def select_terms(
    trained: Trained, discovery: Discovery, optimiser: AbstractOptimiser, log: Log
) -> Selection:
    """Refit the search's shortlist in turn, until a law bears out its estimated error."""
    full, search = _search(trained, discovery, optimiser, log)
    selection = Selection.of_all_terms(full)
    chosen = None
    shortlist = search.shortlist()
    for choice in shortlist:
        # With nothing to remove, the outcome stays that of the user's optimiser.
        if len(choice.kept) == len(full.problem.space.slots) and not full.converged:
            break
        try:
            pruned = _refit(full, search, choice, optimiser, log)
        except SolveError:
            continue
        is_last_for_solver = discovery.solver is not None and choice is shortlist[-1]
        is_forced = discovery.terms is not None or is_last_for_solver
        if is_forced or _bears_out(pruned, choice, discovery.tolerance):
            converged = pruned.converged and (full.converged or pruned.best.loss < full.best.loss)
            chosen = choice
            selection = selection._replace(
                trained=pruned._replace(converged=converged),
                free=choice.free,
                rivals=search.rivals(choice),
            )
            break
    return selection._replace(
        candidates=[choice.candidate(choice is chosen) for choice in search.front],
        remarks=_cost_of_built_in_terms(discovery, trained, selection.trained),
    )


def _search(
    trained: Trained,
    discovery: Discovery,
    optimiser: AbstractOptimiser,
    log: Log,
    most_escapes: int = 2,
) -> tuple[Trained, Search]:
    """The search tries many more shapes than training, and may so leave a poor minimum.

    The solve that was linearised in that minimum then misleads, so the search starts anew.
    """
    problem = trained.problem
    search = Search(ReducedModel.of(problem, trained.best), discovery)
    if not problem.simulations or not trained.converged:
        return trained, search
    for _ in range(most_escapes):
        escaped = _escape(trained, search, optimiser, log)
        if escaped is None:
            break
        trained = trained._replace(best=escaped.best)
        search = Search(ReducedModel.of(problem, trained.best), discovery)
    return trained, search


def _escape(
    trained: Trained,
    search: Search,
    optimiser: AbstractOptimiser,
    log: Log,
    promising: float = 0.98,
    clearly: float = 0.8,
) -> Trained | None:
    """The search's most accurate law, if a refit shows that it beats the trained one.

    It is refitted if its estimated loss is below `promising` times the trained one, which is a gain
    beyond training's tolerance. It must then get below `clearly`, which is a tenth of the error.
    """
    size = trained.problem.size
    loss = trained.best.loss - search.evidence.floor * size
    lowest = min(search.front, key=lambda choice: choice.error, default=None)
    if lowest is None or not lowest.error**2 * size < promising * loss:
        return None
    try:
        refitted = _refit(trained, search, lowest, optimiser, log)
    except SolveError:
        return None
    return refitted if refitted.best.loss < clearly * loss else None


def _refit(
    full: Trained, search: Search, choice: Choice, optimiser: AbstractOptimiser, log: Log
) -> Trained:
    problem = full.problem
    near = problem.evaluate(choice.values, full.best)
    _, best, converged = log.refine(problem.with_free(choice.free), optimiser, near)
    best = problem.solved(best._replace(values=search.model.with_matrix(best.values)))
    return Trained(problem=problem, best=best, converged=converged)


def _bears_out(pruned: Trained, choice: Choice, tolerance: float, round_off: float = 1e-7) -> bool:
    allowed = (choice.error * (1 + tolerance)) ** 2 + round_off
    return pruned.best.loss <= allowed * pruned.problem.size


def _cost_of_built_in_terms(discovery: Discovery, full: Trained, pruned: Trained) -> list[Remark]:
    if discovery.solver is None:
        return []
    with_all, with_built_in = np.sqrt(
        np.array([full.best.loss, pruned.best.loss]) / full.problem.size
    )
    text = (
        f"With terms that {discovery.solver} has built in, the error is {with_built_in:.2%}. "
        f"With all terms it is {with_all:.2%}."
    )
    return [Remark("good", text)]
