import os
from importlib.metadata import version
from pathlib import Path

from snakemake.exceptions import WorkflowError

import rnnsynth
from rnnsynth.files import digest, project_root
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.runs.code_hash import code_hash
from rnnsynth.runs.plan import make_plan
from rnnsynth.runs.scheduler import quieten
from rnnsynth.runs.stage_files import FOLDER as STAGE_FOLDER
from rnnsynth.runs.summary import closing_message
from rnnsynth.runs.tracking.store import Store
from rnnsynth.runs.tracking.watcher import Watcher
from rnnsynth.settings import RECIPES

try:
    PLAN = make_plan(config)
    if workflow.is_main_process:
        PLAN.validate()
        logger.info(f"{len(PLAN.points)} run(s) from {len(PLAN.fits)} trained network(s), in {PLAN.root}")
except rnnsynth.InputError as error:
    raise WorkflowError(str(error)) from None

if project_root().name != "_project":  # jobs must import the checkout that this file did, installed or not
    os.environ.update(PYTHONPATH=os.pathsep.join(filter(None, [str(project_root()), os.getenv("PYTHONPATH")])))

os.environ.update(PYTHONSAFEPATH="1")  # a json.py in the working folder must not stand in for the real one

ROOT = PLAN.root
RUN = f"{ROOT}/{{run}}"
SPEC, SAMPLES, FIT = (
    f"{ROOT}/{STAGE_FOLDER}/{name}.npz" for name in ("specs/{spec}", "samples/{samples}", "fits/{fit}")
)
RECEIPT = f"{ROOT}/{STAGE_FOLDER}/logged.json"
ENVIRONMENT = str(project_root() / "environment.yml")
EXPERIMENT = f"sweep {PLAN.sweep}" if PLAN.sweep else "rnnsynth"
STORE = Store(Path("results"))
SYSTEM_FIGURES = ("orbits", "time_series", "error", "drift", "training", "dynamics", "potential")
RECORDING_FIGURES = ("forecast", "free_run", "validation")
TAU_STUDY = PLAN.points.get("paper/limit_cycle")

if STORE.is_own and not STORE.database.exists():  # a deleted store is filled again
    Path(RECEIPT).unlink(missing_ok=True)


wildcard_constraints:
    run=f"({'|'.join(RECIPES)}|runs)/[^/]+",
    spec="[0-9a-f]+",
    samples="[0-9a-f]+",
    fit="[0-9a-f]+",


def point(wildcards):
    """The run, or one of the runs that share the spec, the samples or the fit, that a job works for."""
    if "spec" in wildcards.keys():
        return PLAN.specs[wildcards.spec]
    if "samples" in wildcards.keys():
        return PLAN.samples[wildcards.samples][0]
    table, key = (PLAN.points, wildcards.run) if "run" in wildcards.keys() else (PLAN.fits, wildcards.fit)
    if key not in table:
        raise WorkflowError(f"{key} is not among this config's runs. Pass the --config that has it.")
    return table[key]


def code(script, *modules):
    return code_hash(project_root() / "workflow" / "scripts" / f"{script}.py", *modules)


def growing(first):
    """A resource that doubles with each retry."""
    return lambda wildcards, attempt: first * 2 ** (attempt - 1)


def training_minutes(wildcards, attempt):
    settings = point(wildcards).settings
    return int(5 + RECIPES[settings.recipe].minutes(settings)) * 2 ** (attempt - 1)


def gpus(wildcards):
    """Enough that the device's number exists."""
    kind, _, number = point(wildcards).fit_settings.device.partition(":")
    return int(number or 0) + 1 if kind == "cuda" else 0


def product_file(product):
    """Its path, with the wildcard of whatever shares it."""
    named = {"source": SPEC, "samples": SAMPLES, "fit": FIT, "network": f"{RUN}/network.npz"}
    return (named | {"metrics": f"{RUN}/metrics.json"}).get(product, f"{RUN}/{STAGE_FOLDER}/{product}.npz")


def product_files(wildcards, products):
    """The files of those of the products that the job's run has."""
    run = point(wildcards)
    keys = {"spec": run.spec.key, "samples": run.sample_key, "fit": run.fit_key, "run": wildcards.get("run")}
    return {name: product_file(name).format(**keys) for name in products if name in PLAN.steps(run)}


def products(*names):
    return unpack(lambda wildcards: product_files(wildcards, names))


def step(stage, wildcards):
    found = STAGES[stage].step(recorded(wildcards))
    if not found:
        raise WorkflowError(f"a recording has no stage {stage}. Ask for another file.")
    return found


def stage_inputs(stage):
    return unpack(lambda wildcards: product_files(wildcards, step(stage, wildcards).arguments.split()))


def stage_code(stage, script="stage"):
    def checksum(wildcards):
        trainer = [point(wildcards).trainer] if stage == "train" else []
        return code(script, step(stage, wildcards).module, *trainer)

    return checksum


def stage_values(stage):
    """The values, beside products, that the stage's function takes. A change of any makes the product anew."""

    def values(wildcards):
        run, wanted = point(wildcards), step(stage, wildcards).arguments.split()
        settings = {"sample": run.sample_settings, "train": run.fit_settings}.get(stage, run.settings)
        known = {"description": run.spec.description, "place": run.spec.path, "with_dynamics": PLAN.dynamics}
        limit = {} if stage in ("spec", "sample") else {"time_limit": settings.time_limit}
        known["settings"] = vars(settings)
        return {"settings": limit} | {name: value for name, value in known.items() if name in wanted}

    return values


def recorded(wildcards):
    return point(wildcards).spec.recorded


def sample_group(wildcards):
    """Shared samples get a cluster job of their own, or they would join all their runs into one."""
    return "run" if len(PLAN.samples[wildcards.samples]) == 1 else "shared_samples"


def figure_files(stem, caption, **listing):
    """A figure in both formats. The PNG goes into the report."""
    return [report(f"{stem}.png", caption=f"../report/{caption}.rst", **listing), f"{stem}.pdf"]


def run_figures(names):
    def listing(name):
        labels = lambda wildcards: {"run": point(wildcards).label, "figure": name}
        return {"category": "Runs", "subcategory": lambda wildcards: point(wildcards).spec.name, "labels": labels}

    return [path for name in names for path in figure_files(f"{RUN}/{name}", name, **listing(name))]


def entry(folder, run):
    """What MLflow is told of a run."""
    names = (RECORDING_FIGURES if run.spec.recorded else SYSTEM_FIGURES) if PLAN.figures else ()
    names += ("stress",) * (PLAN.figures and "stress" in PLAN.steps(run))
    files = {"record": "run.json", "metrics": "metrics.json", "network": "network.npz"}
    return {key: f"{ROOT}/{folder}/{name}" for key, name in files.items()} | {
        "label": run.label,
        "fit": FIT.format(fit=run.fit_key),
        "figures": [f"{ROOT}/{folder}/{name}.{suffix}" for name in names for suffix in ("png", "pdf")],
    }


def open_workflow():
    WATCHER.start()
    given = workflow.resource_settings
    quieten(workflow.scheduler, max(given.cores or 1, given.nodes or 1), version("snakemake"))


def close_workflow():
    WATCHER.stop()
    logger.warning(closing_message(ROOT, {folder: run.label for folder, run in PLAN.points.items()}))


ENTRIES = [entry(folder, run) for folder, run in PLAN.points.items()]
RESULTS = [each[key] for each in ENTRIES for key in ("record", "metrics")]
OVERVIEWS = (
    {f"{ROOT}/figures/error_against_{key}": key for key in PLAN.swept}
    if PLAN.sweep
    else {f"{ROOT}/figures/accuracy": None}
)
WATCHER = Watcher(EXPERIMENT, ENTRIES)
TARGETS = [f"{ROOT}/summary.csv", RECEIPT]
if PLAN.figures and TAU_STUDY and TAU_STUDY.from_paper and TAU_STUDY.settings.form == "paper":
    TARGETS.append("results/figures/tau_study.png")
