"""What users were promised. A line here may be added to, and is never taken away or changed."""

import inspect
import json
from dataclasses import fields

import pytest
import typer.main
from pydantic import BaseModel

import streamst
from streamst.amortised.network import Network
from streamst.cli.app import app_for
from streamst.engine.ingest.replay import Intake
from streamst.online.member import Context, ForecastRequest, Observation
from tests.cli.commands import run

# Parameters before the star may be given by position. One that ends in "=" may be left out.
READING = "select= aggregate= sites= dates= decimal= missing= columns="
OUTSIDE = "forecasts= predictors= dating="
OUTLOOK = "over= terciles= normal= above= below="
CALLS = {
    "replay": f"archives= store= * {OUTSIDE} variables= {READING} until= patch= config= cluster= progress=",
    "open_stream": "store *",
    "fit": f"model archives * variables= {READING} start= until= config= at= knots= horizon= quantiles= workers= "
    "cluster= checkpoints= progress=",
    "amortise": f"archives * variables= {READING} until= config= window= quantiles= simulations= seed= progress=",
    "open_network": "path *",
    "simulate": "* sites= periods= variables= frequency= grid= missing= seed=",
    "plot": "stream kind variable= * lead= site= over= normal= above= below= region= ax=",
    "report": "stream path * variables= progress=",
    "RiverForecaster": "frequency= start= config= store= *",
    "RiverForecaster.learn_one": "self y x= *",
    "RiverForecaster.forecast": "self horizon xs= *",
    "Stream.update": f"self fields= * {OUTSIDE} {READING} patch=",
    "Stream.forecast": f"self horizon= * at= region= quantiles= draws= seed= future= member= time_first= {OUTLOOK} "
    "index= progress=",
    "Stream.smooth": "self start= end= * at= region= noise= quantiles= draws= seed= candidate= include= "
    "time_first= progress=",
    "Stream.hindcast": f"self lead= * start= end= quantiles= member= region= draws= seed= {OUTLOOK} index= "
    "time_first= progress=",
    "Stream.score": f"self start= end= * leads= region= {OUTLOOK} by= progress=",
    "Stream.flags": "self start= end= * progress=",
    "Stream.values": "self start= end= * filled= progress=",
    "Stream.drop": "self start end= * variables= sites= progress=",
    "Stream.accept": "self start end= * variables= sites= progress=",
    "Stream.alerts": "self *",
    "Stream.retrain": "self model= *",
    "Stream.copy": "self store *",
    "Stream.rebuild": "self config= * progress=",
    "register_member": "member *",
    "register_provider": "provider *",
    "Prediction": "mean scale= *",
    "testing.check_member": "member * covariates=",
    "Stream.weights": "self *",
    "Stream.status": "self *",
    "Network.forecast": f"self archives * {READING} until=",
    "Network.save": "self path *",
}

FLAGS = "--select --aggregate --sites --dates --decimal --missing --columns"
OUT = "-o --output"
CHANCES = "--over --terciles --normal --above --below"
COMMANDS = {
    "": "--version",
    "inspect": f"--var --dating {FLAGS} --json",
    "explore": f"--var {FLAGS} --until {OUT}",
    "replay": f"--store --stores --forecasts --predictors --dating --var {FLAGS} --until --patch --config "
    "--set --cluster",
    "rebuild": "--store --config --set",
    "copy": "--store --output -o",
    "status": "--store --verify --json",
    "forecast": f"--store --horizon --at --region --quantiles --draws --seed --future --member {OUT} "
    f"{CHANCES} --index --map --time-first",
    "hindcast": f"--store --lead --from --to --quantiles --member {OUT} --region --draws --seed {CHANCES} --index "
    "--time-first",
    "smooth": f"--store --from --to --at --region --noise --quantiles --draws --seed --candidate --include {OUT} "
    "--time-first",
    "score": f"--store --from --to --lead --json {CHANCES} --region --by {OUT}",
    "alerts": "--store --json",
    "flags": f"--store --from --to --json {OUT}",
    "values": f"--store --from --to --filled {OUT}",
    "drop": "--store --from --to --var --site",
    "accept": "--store --from --to --var --site",
    "weights": f"--store {OUT}",
    "report": f"--store --var {OUT}",
    "fit": f"--var {FLAGS} --from --until --config --set --at --knots --horizon --quantiles --maps --workers "
    f"--cluster {OUT}",
    "retrain": "--store --model",
    "simulate": f"--sites --periods --variables --frequency --grid --missing --seed {OUT}",
    "publish": f"--bootstrap --topic --stream --var {FLAGS} --from --until --pace --form --frequency --partitions "
    "--patch --kafka --forecasts --predictors --dating --like",
    "consume": "--bootstrap --topic --stores --group --config --set --exit-when-idle --wait --alerts-topic "
    "--dead-letter-topic --webhook --metrics-port --metrics-host --kafka",
    "serve": "--stores --host --port",
    "amortise train": f"--var {FLAGS} --until --config --set --window --quantiles --simulations --seed {OUT}",
    "amortise forecast": f"--network {FLAGS} --until {OUT}",
}

KEYS = {
    "inspect": "frequency calendar steps first last sites variables notes",
    "status": "frequency calendar steps first last sites variables covariates units members notes skill weighting "
    "weights estimates transforms groups backend exact retraining config store quality",
    "flags": "first last mode units counts flagged",
    "score": "first last notes units scores",
}


@pytest.mark.parametrize(("name", "promised"), CALLS.items(), ids=CALLS)
def test_a_call_that_worked_still_does(name, promised):
    owner, _, method = name.partition(".")
    assert owner in (*dir(streamst), "Network")
    target = Network if owner == "Network" else getattr(streamst, owner)
    signature = inspect.signature(getattr(target, method) if method else target)
    ordered, named = (part.split() for part in promised.split("*"))
    names = [each.rstrip("=") for each in (*ordered, *named)]
    assert list(signature.bind_partial(*ordered).arguments) == names[: len(ordered)]
    signature.bind(**dict.fromkeys(names))
    signature.bind(**{each: None for each in (*ordered, *named) if not each.endswith("=")})


def test_the_errors_and_attributes_are_still_there():
    for name in ("InputError", "StoreError", "WriteError", "MemberError"):
        assert issubclass(getattr(streamst, name), streamst.StreamstError)
    assert {"config", "last_intake"} <= set(dir(streamst.Stream))
    assert streamst.RiverForecaster().stream is None
    intake = {"new", "revised", "skipped", "notes", "revised_periods", "late_periods", "joined", "flagged"}
    assert intake <= {each.name for each in fields(Intake)}


@pytest.mark.parametrize(("words", "promised"), COMMANDS.items(), ids=COMMANDS)
def test_a_command_still_has_its_flags(words, promised):
    command = typer.main.get_command(app_for())
    for word in words.split():
        command = command.commands[word]
    assert set(promised.split()) <= {flag for option in command.params for flag in option.opts}


def test_json_still_has_its_keys(tmp_path):
    archive, store = tmp_path / "fields.nc", tmp_path / "store"
    run("simulate", "--sites", 3, "--periods", 4, "-o", archive)
    run("replay", archive, "--store", store, "--set", "members=climatology")
    for command, promised in KEYS.items():
        source = [archive] if command == "inspect" else ["--store", store]
        assert set(promised.split()) <= json.loads(run(command, *source, "--json").out).keys()


def test_a_member_is_still_shown_the_same():
    shown = {
        Context: "calendar positions variables covariates",
        Observation: "period anomaly covariates",
        ForecastRequest: "origin leads covariates",
    }
    for kind, promised in shown.items():
        assert set(promised.split()) <= {each.name for each in fields(kind)}


def test_nothing_is_offered_by_accident():
    with pytest.raises(TypeError, match="open_stream"):
        streamst.Stream("store")
    config = streamst.Config(retrain=[{"model": "harmonics"}])
    for table in (config, *config.retrain, *(value for _, value in config if isinstance(value, BaseModel))):
        offered = {name for name in dir(table) if not name.startswith("_")} - set(dir(BaseModel))
        assert offered == type(table).model_fields.keys()
