"""The parameters of scoring."""

from mcstudy.model.model import Section, parameter


class Score(Section):
    """How estimates are scored."""

    burn_in_frames: int = parameter(50, "Frames at the start that are not scored", ge=0)
