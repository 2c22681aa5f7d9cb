"""The requests and replies, as OpenAPI describes them."""

from typing import Any, Literal, get_type_hints

from pydantic import BaseModel, Field, create_model

from ..results import frames

DESCRIPTIONS = {
    "array": "A preset's name, ambix or fuma, in the place of the service's array.",
    "microphones": "A geometry in the place of the service's: x,y,z in metres for each, with semicolons between.",
    "tracker_options": "NAME=VALUE. It may be repeated.",
    "threshold": "The evidence that a source needs.",
    "separate": "With 1, each track's audio is given too.",
    "source": "A source's number.",
    "start": "In seconds.",
    "end": "In seconds.",
    "view": "With 1, frames keep the viewer's fields.",
}


class Refusal(BaseModel):
    error: str


class Piece(BaseModel):
    id: int
    source: int
    start: int = Field(description="The number of the input's sample that the first one belongs to.")
    f32le: str = Field(description="The samples, in base64.")


class JobStatus(BaseModel):
    id: str
    name: str
    state: Literal["queued", "running", "done", "failed"]
    progress: float = Field(description="From 0 to 1.")
    error: str | None
    warnings: list[frames.Fault]
    checks: dict[str, Any] | None
    seconds: float | None
    peaks: dict[str, float] = Field(description="The largest sample of each source that has audio.")


def _model_of(kind: type, **changed: Any) -> Any:
    fields: dict[str, Any] = {name: (hint, ...) for name, hint in get_type_hints(kind).items()}
    return create_model(kind.__name__, **fields | changed)


Turn = _model_of(frames.Turn, audio=(str | None, Field(None, description="32-bit floats, in base64.")))
Frame = _model_of(frames.Frame, audio=(list[Piece], []), turns=(list[Turn], ...))  # type: ignore[valid-type]

Responses = dict[int | str, dict[str, Any]]
REFUSALS: Responses = {status: {"model": Refusal, "description": "It names the cause."} for status in ("4XX", "5XX")}
FRAMES: Responses = {
    200: {
        "model": Frame | Refusal,
        "description": "A frame a line, unless output_format says otherwise. After a failure, the last is a refusal.",
    }
}


def query(*names: str) -> dict[str, Any]:
    def parameter(name: str) -> dict[str, Any]:
        description = DESCRIPTIONS.get(name, f"As --{name.replace('_', '-')}.")
        return {"name": name, "in": "query", "schema": {"type": "string"}, "description": description}

    return {"parameters": list(map(parameter, names))}


def upload(*names: str) -> dict[str, Any]:
    content = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
    return query(*names) | {"requestBody": {"required": True, "content": content}}
