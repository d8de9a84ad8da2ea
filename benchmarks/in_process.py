"""A search with its diagnosis in this process alone, for checks that need hundreds of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mcstudy import Study
from mcstudy.engine.evaluate import StageCache, evaluate
from mcstudy.engine.plan import Plan
from mcstudy.study.study import resolved
from mcstudy.tuning.diagnosis import diagnose
from mcstudy.tuning.problem import Problem
from mcstudy.tuning.scoring import together
from mcstudy.tuning.searching import Search
from mcstudy.tuning.trials import History
from mcstudy.tuning.winners import Outcome, Winner
from mcstudy.tuning.workers.tasks import Scores, TrialWork


@dataclass
class Solved:
    """``evaluations`` counts members at points, those of the diagnosis too."""

    winner: Winner
    evaluations: int


def solve_here(study: Study) -> Solved:
    problem, evaluations = Problem(study), []
    cache = StageCache(2**29, varying=problem.space.ranges)

    def compute(work: TrialWork, chunks: Sequence[range]) -> list[Scores]:
        plan = Plan(resolved(problem.study).points(work.points), work.outputs)
        evaluations.append(len(work.points) * sum(map(len, chunks)))
        found = [
            evaluate(plan, study.seed, members, batch=work.batch, cache=cache) for members in chunks
        ]
        return [
            Scores(members, {k: [*each.at(k)] for k in work.outputs}, each.failed, each.failures)
            for members, each in zip(chunks, found, strict=True)
        ]

    history = History(problem, problem.settings[0])
    search = Search(history, [], None)
    while search.lacking:
        history.extend(*together(problem, compute, [search.next_trials()]))
    winner = Outcome(history).best
    (winner.diagnosis,) = together(problem, compute, [diagnose(history, winner.number)])
    return Solved(winner, sum(evaluations))
