"""The keys of a design file, which describes a virtual experiment."""

from typing import Annotated, Literal

from pydantic import Field

from femad.lab import schema
from femad.lab.schema import NonNegative, Positive


class Inclusion(schema.Ellipse):
    material: str


class VirtualGrip(schema.Section):
    shorthand = "edge"
    edge: schema.Name
    kind: Literal["measured", "clamped", "sliding"] | None = None
    travel: float | None = None


class Virtual(schema.Section):
    name: schema.Name
    role: schema.Role = "train"
    material: str | None = None  # of all that no inclusion covers; by default the first
    thickness: Positive
    outline: schema.OutlineSpec
    inclusions: tuple[Inclusion, ...] = ()
    phases: schema.PhasesSpec | None = None
    grips: Annotated[tuple[VirtualGrip, ...], Field(min_length=2)] = (
        VirtualGrip(edge="bottom"),
        VirtualGrip(edge="top"),
    )
    clamped: bool = False
    plane: Literal["stress", "strain"] = "stress"
    travel: float | None = None  # of the last grip
    protocol: Annotated[list[tuple[Positive, float]], Field(min_length=1)] | None = None
    steps: Annotated[int, Field(gt=0, le=10_000)] = 8
    cell_size: Positive | None = None  # of the fit; the simulation's is finer by `refinement`
    refinement: Annotated[float, Field(ge=1)] = 1.5
    dic_spacing: Positive | None = None
    noise: NonNegative = 0.02  # mm
    noise_length: NonNegative = 0.0  # mm, over which the noise is correlated
    force_noise: NonNegative = 0.003  # of the largest force
    lost: Annotated[float, Field(ge=0, lt=0.9)] = 0.02


class Design(schema.Section):
    version: int = schema.VERSION
    seed: Annotated[int, Field(ge=0)] = 0
    materials: Annotated[dict[schema.Name, schema.MaterialSpec], Field(min_length=1)]
    specimens: Annotated[list[Virtual], Field(min_length=1)]
