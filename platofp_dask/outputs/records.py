"""The base of the JSON files that describe a store or a run."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from platofp_dask.errors import PlatofpError


class Record(BaseModel):
    """A JSON object with a field for each key. A key that a release did not write needs a default."""

    model_config = ConfigDict(frozen=True, extra="allow")

    @classmethod
    def from_content(cls, content: dict[str, Any], path: Path) -> Self:
        """The record in what was read from `path`."""
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"]))
            raise PlatofpError(
                f"{path} is damaged at '{key}' ({first['msg'].lower()}). Delete that file, and repeat the "
                "command that made it."
            ) from None

    def as_dict(self) -> dict[str, Any]:
        """The content for the file. Fields that were not given are left out."""
        return self.model_dump(mode="json", exclude_unset=True)
