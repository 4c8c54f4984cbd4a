"""Write the JSON Schemas of the config, the manifest and the messages: `python -m streamst.cli.schemas DIR`."""

import json
from pathlib import Path

import typer
from pydantic import BaseModel

from streamst.engine.config import Config
from streamst.service.messages.schemas import AlertMessage, DomainMessage, PredictorsMessage, RunMessage, ShardMessage
from streamst.store import Manifest

MODELS: dict[str, type[BaseModel]] = {
    "config": Config,
    "manifest": Manifest,
    "domain": DomainMessage,
    "shard": ShardMessage,
    "run": RunMessage,
    "predictors": PredictorsMessage,
    "alert": AlertMessage,
}


def write_schemas(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, model in MODELS.items():
        schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **model.model_json_schema()}
        (folder / f"{name}.json").write_text(json.dumps(schema, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    typer.run(write_schemas)
