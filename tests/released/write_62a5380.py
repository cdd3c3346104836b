"""Wrote the fixtures here, run as a script with 62a5380 installed. Never rewrite them."""

import argparse
import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import jax
import numpy as np

import cf_jax as cf
from cf_jax.cli.arguments import build_parser
from cf_jax.cli.main import main
from cf_jax.training import loop

HERE = Path(__file__).with_name("62a5380")
SYSTEM = cf.System(antennas=2, pilot_symbols=3, area_m=250)
RUN = {"num_ues": [6], "num_aps": 4, "steps": 12, "batch_size": 2, "draws": 16}


def parameters(thing):
    return [
        [p.name, p.kind.name, p.default is not p.empty]
        for p in inspect.signature(thing).parameters.values()
    ]


def interface():
    names = {}
    for module in (cf, cf.files, cf.plots):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            names[path] = None if is_error else parameters(thing)
            for member in vars(thing) if dataclasses.is_dataclass(thing) else ():
                if not member.startswith("_") and member not in thing.__dataclass_fields__:
                    value = getattr(thing, member)
                    names[f"{path}.{member}"] = parameters(value) if callable(value) else None
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {
        name: {flag: list(a.choices or ()) for a in parser._actions for flag in a.option_strings}
        for name, parser in commands.choices.items()
    }
    return {"names": names, "flags": flags, "system": dataclasses.asdict(cf.System())}


def stop_at_ten(folder, step, *rest, save=loop.run_folder.save):
    if step == 10:
        save(folder, step, *rest)
        raise KeyboardInterrupt


if __name__ == "__main__":
    (HERE / "interface.json").write_text(json.dumps(interface()) + "\n")
    small = ["--antennas=2", "--pilot-symbols=3", "--area-m=250", "--num-ues=6", "--num-aps=4"]
    main(["allocate", *small, "--policy=joint", f"--out={HERE / 'results'}"])
    cf.train(HERE / "cosformer", "cosformer", SYSTEM, **RUN, learning_rate=0.01, recipe="published")
    shutil.rmtree(HERE / "cosformer" / "checkpoints")
    loop._SAVE_SECONDS, loop.run_folder.save = 0, stop_at_ten
    try:
        cf.train(HERE / "edge", "edge", SYSTEM, **RUN, learning_rate=0.01)
    except KeyboardInterrupt:
        network = cf.files.read_results(HERE / "results").outcomes[0].setup.network
    outputs = {}
    for model in ("cosformer", "edge"):
        allocation = cf.load_policy(HERE / model, SYSTEM)(jax.random.key(0), network)
        outputs[model] = {k: np.asarray(v).tolist() for k, v in vars(allocation).items()}
        (HERE / model / ".lock").unlink(missing_ok=True)
    (HERE / "outputs.json").write_text(json.dumps(outputs) + "\n")
