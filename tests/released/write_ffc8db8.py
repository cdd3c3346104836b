"""Wrote the fixtures in ffc8db8/, run as a script with that release installed. Never rewrite them.

With the argument c84ed8e, and that commit installed, it wrote the model of format 2.
"""

import argparse
import dataclasses
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import cf_jax as cf
from cf_jax.cli.arguments import build_parser
from cf_jax.cli.main import main
from cf_jax.training import loop

HERE = Path(__file__).with_name("ffc8db8")
FORMAT_2 = HERE.with_name("c84ed8e")
SYSTEM = cf.System(antennas=2, pilot_symbols=3, area_m=250)
DISTRIBUTED = dataclasses.replace(SYSTEM, operation="distributed")
RUN = {"num_ues": [6], "num_aps": 4, "steps": 12, "batch_size": 2, "draws": 16}
SMALL = ["--antennas=2", "--pilot-symbols=3", "--area-m=250", "--num-ues=6", "--num-aps=4"]
# The runs that keep the checkpoint of step 10.
RESUMABLE = ("own", "edge-local")
TRAINED = ("cosformer", "edge", "edge-positions", "edge-temporal", *RESUMABLE)
# Other readings of the trained cosformer's weights, as changes to its card.
ENCODERS = {
    "cosformer-relu": {"model": "cosformer-relu"},
    "cosformer-leaky-relu": {"model": "cosformer-leaky-relu"},
    "cosformer-gelu": {"model": "cosformer-gelu"},
    "cosformer-tanh": {"model": "cosformer-tanh"},
    "transformer": {"model": "transformer"},
    "performer": {"model": "performer"},
    "longformer": {"model": "longformer"},
    "revision-1": {"revision": 1},
    "amended": {"recipe": "published", "amendments": ["mean-attention", "threshold=0.1"]},
}


class Own(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(1, 2, rngs=nnx.Rngs(0))

    def __call__(self, system, network):
        best = (network.gain_db.max(1, keepdims=True) - system.noise_dbm) / 10
        serves, pilot = jnp.ones(network.gain_db.shape, bool), jnp.arange(len(best)) % 3
        return cf.models.from_log_powers(system, serves, pilot, *self.layer(best).T)


def system_of(name):
    return DISTRIBUTED if name == "edge-local" else SYSTEM


def train(folder, name):
    model = Own() if name == "own" else name
    cf.train(folder, model, system_of(name), **RUN, learning_rate=0.01)


def with_card(folder, changes):
    """A copy of the trained cosformer with these changes to its card."""
    shutil.copytree(HERE / "cosformer", folder)
    card = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(card | changes))
    return folder


def decided(folder, name):
    """The model's allocation on the stored network, or along the stored track."""
    key = jax.random.key(0)
    if name == "edge-temporal":
        track = cf.files.read_track_results(HERE / "track").track.network
        return cf.follow(key, SYSTEM, track, folder)
    network = cf.files.read_results(HERE / "results").outcomes[0].setup.network
    model = Own() if name == "own" else None
    return cf.load_policy(folder, system_of(name), model=model)(key, network)


def parameters(thing):
    thing = thing.__init__ if inspect.isclass(thing) and issubclass(thing, nnx.Module) else thing
    return [
        [p.name, p.kind.name, None if p.default is p.empty else shown(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]


def shown(value):
    return f"{type(value).__name__}()" if dataclasses.is_dataclass(value) else repr(value)


def public_names(module):
    if hasattr(module, "__all__"):
        return module.__all__
    return [
        name
        for name, thing in vars(module).items()
        if not name.startswith("_")
        and (inspect.isfunction(thing) or isinstance(thing, int | tuple))
        and getattr(thing, "__module__", module.__name__) == module.__name__
    ]


def flags():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: {
                "choices": list(a.choices or ()),
                "nargs": a.nargs,
                "default": repr(a.default),
                "required": a.required,
            }
            for a in parser._actions
            for flag in a.option_strings
        }
        for name, parser in commands.choices.items()
    }


def interface():
    modules = {"": cf} | {f"{x}.": m for x in dir(cf) if type(m := getattr(cf, x)) is ModuleType}
    functions, constants, attributes = {}, {}, []
    for prefix, module in modules.items():
        for name in public_names(module):
            thing, path = getattr(module, name), prefix + name
            if not callable(thing):
                constants[path] = thing
            elif inspect.isclass(thing) and issubclass(thing, Exception):
                attributes.append(path)
            else:
                functions[path] = parameters(thing)
            for member, value in vars(thing).items() if inspect.isclass(thing) else ():
                if member.startswith("_"):
                    continue
                if isinstance(value, property):
                    attributes.append(f"{path}.{member}")
                elif inspect.isroutine(value) and inspect.getdoc(getattr(thing, member)):
                    functions[f"{path}.{member}"] = parameters(getattr(thing, member))
    laws = ("log_distance", "three_slope", "umi", "uma", "inh")
    return {
        "functions": functions,
        "constants": constants,
        "attributes": attributes,
        "flags": flags(),
        "systems": {law: dataclasses.asdict(cf.System(path_loss=law)) for law in laws},
    }


def trained_until_ten(folder, name):
    def stop_at_ten(folder, step, *rest):
        if step == 10:
            save(folder, step, *rest)
            raise KeyboardInterrupt

    save, loop._SAVE_SECONDS = loop.run_folder.save, 0
    # Keep the last weights, which differ most from the untrained ones.
    loop._EDGE_TOLERANCE, loop.run_folder.save = 1, stop_at_ten
    try:
        train(folder, name)
    except KeyboardInterrupt:
        loop.run_folder.save = save
    (folder / ".lock").unlink(missing_ok=True)
    if name not in RESUMABLE:
        shutil.rmtree(folder / "checkpoints")


def write_json(path, content):
    path.write_text(json.dumps(content) + "\n")


def as_lists(allocation):
    return {name: np.asarray(value).tolist() for name, value in vars(allocation).items()}


def write_release():
    write_json(HERE / "interface.json", interface())
    main(["allocate", *SMALL, "--fading=rician", "--path-loss=umi", f"--out={HERE / 'results'}"])
    main(["follow", *SMALL, "--steps=3", f"--out={HERE / 'track'}"])
    for suffix in ("npz", "mat"):
        main(["export", *SMALL, "--networks=2", f"--out={HERE / f'data_set.{suffix}'}"])
    outputs = {}
    for name in TRAINED:
        trained_until_ten(HERE / name, name)
        outputs[name] = as_lists(decided(HERE / name, name))
    with tempfile.TemporaryDirectory() as place:
        for name, changes in ENCODERS.items():
            outputs[name] = as_lists(decided(with_card(Path(place, name), changes), name))
    write_json(HERE / "outputs.json", outputs)


def write_format_2():
    trained_until_ten(folder := FORMAT_2 / "edge-positions", "edge-positions")
    network = cf.files.read_results(HERE.with_name("62a5380") / "results").outcomes[0].setup.network
    allocation = cf.load_policy(folder, SYSTEM)(jax.random.key(0), network)
    write_json(FORMAT_2 / "outputs.json", as_lists(allocation))


if __name__ == "__main__":
    write_format_2() if sys.argv[1:] == ["c84ed8e"] else write_release()
