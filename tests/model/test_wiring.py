import re

import pytest

from mcstudy import InputError, Mean, Model, Output, Section, Study, parameter, stage


class Shape(Section):
    size: float = parameter(1.0, "Size")


class Clash(Section):
    method: str = parameter("a", "Method")


def staged(function, outputs=None, **options):
    return stage(outputs or {"x": Output("x")}, **options)(function)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sections": {"shape": Clash}}, "xarray's sel() reserves it"),
        ({"sections": {"a": Shape, "b": Shape}}, 'parameter "size" has the name of another'),
        ({"sections": {"sweep": Shape}}, "a key of study files"),
        ({"sections": {"shape": dict}}, "subclass of mcstudy.Section"),
        ({"dims": {"size": 3}}, 'dimension "size" has the name of another parameter'),
        ({"stages": [lambda: 0]}, "decorated with @mcstudy.stage"),
        ({"stages": [staged(lambda sise: 0)]}, 'Did you mean "size"?'),
        ({"stages": [staged(lambda streams: 0)]}, "A plain stage takes rng"),
        ({"stages": [staged(lambda **all: 0)]}, "each argument by name"),
        ({"stages": [staged(lambda size: 0, together=["size"])]}, "needs batched=True"),
        ({"stages": [staged(lambda: 0, batched=True, together=["size"])]}, "unknown argument"),
        ({"stages": [staged(lambda: 0), staged(lambda: 0)]}, "share their noise"),
        ({"stages": [staged(lambda: 0, {"size": Output("")})]}, "name of another parameter"),
        ({"stages": [staged(lambda: 0, {"status": Output("")})]}, "mcstudy uses it"),
        ({"stages": [staged(lambda: 0, {"../x": Output("")})]}, "with a letter"),
        ({"stages": [staged(lambda: 0, {"x": "x"})]}, "mcstudy.Output"),
        ({"stages": [staged(lambda: 0, {"x": Output("", dims=("t",))})]}, 'the dimension "t"'),
        ({"stages": [staged(lambda: 0, {"x": Output("", store="never")})]}, "not always stored"),
        ({"stages": [staged(lambda: 0, {"x": Output("", summed=True)})]}, "Leave out summed="),
        ({"metrics": {"m": Mean("y")}}, 'reads the unknown output "y"'),
        ({"metrics": {"size": Mean("x")}}, "name of another parameter"),
        ({"objective": "n"}, "unknown metric"),
        ({"checks": [lambda sise: 0]}, 'Did you mean "size"?'),
    ],
)
def test_a_faulty_declaration_is_refused_before_any_work(changes, message):
    sound = {
        "sections": {"shape": Shape},
        "stages": [staged(lambda size: 0)],
        "metrics": {"m": Mean("x")},
    }
    with pytest.raises(InputError, match=re.escape(message)):
        Study(Model("toy", **sound | changes))


def test_a_failed_check_names_the_point_of_the_sweep():
    def is_small(size):
        if size > 2:
            raise ValueError("it does not fit")

    stages = [staged(lambda size: 0)]
    model = Model("toy", sections={"shape": Shape}, stages=stages, metrics={}, checks=[is_small])
    with pytest.raises(InputError, match=r"at size = 3\.0: it does not fit"):
        Study(model, sweep={"size": [1, 3]})
