import itertools
import os
from pathlib import Path

from snakemake.exceptions import WorkflowError

import rnnsynth
from rnnsynth.files import digest, project_root
from rnnsynth.paper import CLAIMS
from rnnsynth.pipeline.stages import STAGES
from rnnsynth.runs.batches import fit_code, gpus
from rnnsynth.runs.code_hash import code_hash
from rnnsynth.runs.invocation import Invocation
from rnnsynth.runs.plan import make_plan
from rnnsynth.runs.run_files import RECORDING_FIGURES, SPIKE_FIGURES, SYSTEM_FIGURES, Listing, fit_path
from rnnsynth.runs.stage_files import FOLDER as STAGE_FOLDER
from rnnsynth.runs.tracking.store import Store
from rnnsynth.runs.verdict import CLAIMS_FILE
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
SPEC, SAMPLES = (f"{ROOT}/{STAGE_FOLDER}/{name}.npz" for name in ("specs/{spec}", "samples/{samples}"))
FIT = fit_path(ROOT, "{fit}")
RECEIPT = f"{ROOT}/{STAGE_FOLDER}/logged.json"
FRONT_PAGE = f"{ROOT}/{STAGE_FOLDER}/report.rst"
ENVIRONMENT = str(project_root() / "environment.yml")
STORE = Store(Path("results"))
CALL = Invocation(workflow, PLAN, logger)
TAU_STUDY = None if PLAN.sweep else PLAN.points.get("paper/limit_cycle")

if STORE.is_own and not STORE.database.exists():  # a deleted store is filled again
    Path(RECEIPT).unlink(missing_ok=True)


wildcard_constraints:
    run=f"({'|'.join(RECIPES)}|runs)/[^/]+",
    spec="[0-9a-f]+",
    samples="[0-9a-f]+",
    fit="[0-9a-f]+",
    batch="[0-9a-f]+-[0-9]+",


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


def product_file(product):
    """Its path, with the wildcard of whatever shares it."""
    named = {"source": SPEC, "samples": SAMPLES, "fit": FIT, "network": f"{RUN}/network.npz"}
    return (named | {"metrics": f"{RUN}/metrics.json"}).get(product, f"{RUN}/{STAGE_FOLDER}/{product}.npz")


def product_files(wildcards, products):
    """The files of those of the products that the job's run has."""
    run = point(wildcards)
    keys = {"spec": run.spec.key, "samples": run.sample_key, "fit": run.fit_key, "run": wildcards.get("run")}
    return {name: product_file(name).format(**keys) for name in products if name in PLAN.switches.steps(run)}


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
        settings = run.settings_for(stage)
        known = {"description": run.spec.description, "place": run.spec.path, "with_dynamics": PLAN.switches.dynamics}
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


def is_as_printed(run):
    return run.from_paper and run.settings.recipe == "paper" and run.settings.form == "paper"


def finished_runs(*kinds):
    """The input for reviewing all runs: the batches' receipts, or else those of each run's files."""

    def files(_):
        if CALL.is_batched:
            return CALL.receipts()
        found = (getattr(run, kind) for run in CALL.runs.values() for kind in kinds)
        return [path for each in found for path in (each if isinstance(each, list) else [each])]

    return files


def claims_files(_):
    tried = (folder for folder, run in PLAN.points.items() if is_as_printed(run) and run.spec.name in CLAIMS)
    return [f"{ROOT}/{folder}/{CLAIMS_FILE}" for folder in tried if PLAN.switches.dynamics]


def listing(_):
    return Listing(list(CALL.runs.values()))


def listing_checksum(_):
    return digest([f"{run.folder} {run.label} {run.figures}" for run in CALL.runs.values()])


def overviews():
    """The figures over all runs: for each file's stem, its kind and the settings that it shows."""
    if not PLAN.sweep:
        return {"accuracy": ("accuracy", None)}
    pairs = itertools.combinations([key for key in PLAN.swept if key != "seed"], 2)
    found = {f"error_against_{key}": ("sweep", key) for key in PLAN.swept}
    return (
        found | {f"error_against_{a}_and_{b}": ("map", (a, b)) for a, b in pairs} | {"trade_offs": ("trade_offs", None)}
    )


OVERVIEWS = {f"{ROOT}/figures/{stem}": shown for stem, shown in overviews().items()}
TARGETS = [f"{ROOT}/summary.csv", RECEIPT]
if PLAN.switches.figures and TAU_STUDY and is_as_printed(TAU_STUDY):
    TARGETS.append("results/figures/tau_study.png")
