"""The data that a run is given in files. It keeps what they held."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from .._model.dynamics import Transition, columns_of
from .._model.paths import Paths
from .._model.problem import Problem, names_of
from .states import reading, series


def read_inputs(problem: Problem, arguments: Namespace) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    if file := arguments.data or arguments.record:
        data = series.read_series(
            file, noise_columns(problem), options_of(arguments), bool(arguments.record)
        )
        inputs["record" if arguments.record else "data"] = (
            data[0] if arguments.record else data
        ).tolist()
        inputs |= {"held_out": arguments.held_out, "stride": arguments.stride}
    if arguments.starts:
        options = reading.Options(arguments.decimal, None, arguments.encoding)
        inputs["starts"] = reading.read_states(
            arguments.starts, names_of(problem), options
        ).states.tolist()
    return inputs


def options_of(arguments: Namespace) -> series.Options:
    return series.Options(arguments.columns, arguments.decimal, arguments.encoding)


def with_inputs(problem: Problem, inputs: dict[str, Any]) -> Problem:
    """Any paths take the place of its own noise."""
    if "record" in inputs:
        paths = Paths.windows(inputs["record"], problem.steps, inputs["held_out"], inputs["stride"])
    elif "data" in inputs:
        paths = Paths(inputs["data"], inputs["held_out"])
    else:
        return problem

    def fed(dynamics: Any) -> Any:
        if isinstance(dynamics, Transition):
            return Transition(dynamics.step, noise=paths)
        return replace(dynamics, inner=fed(dynamics.inner))

    return replace(problem, dynamics=fed(problem.dynamics))


def noise_columns(problem: Problem) -> int:
    dynamics: Any = problem.dynamics
    while hasattr(dynamics, "inner"):
        dynamics = dynamics.inner
    if not isinstance(dynamics, Transition) or not columns_of(dynamics):
        raise TypeError(
            "recorded data need a model with a Transition, whose step takes them as its noise"
        )
    return columns_of(dynamics)
