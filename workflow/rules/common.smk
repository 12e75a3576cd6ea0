import os
import re
from pathlib import Path

from snakemake.exceptions import WorkflowError

import rnnsynth
from rnnsynth.files import digest, project_root
from rnnsynth.paper import CLAIMS
from rnnsynth.pipeline.stages import DRAWINGS, STAGES
from rnnsynth.runs.code_hash import code_hash
from rnnsynth.runs.graph import Graph
from rnnsynth.runs.invocation import DONE, Invocation
from rnnsynth.runs.orders import batch_folder, order_path, stage_path
from rnnsynth.runs.plan import make_plan
from rnnsynth.runs.points import FIGURES
from rnnsynth.runs.run_files import Listing
from rnnsynth.runs.stage_files import FOLDER as STAGE_FOLDER
from rnnsynth.runs.summary import overviews
from rnnsynth.runs.tracking.store import Store
from rnnsynth.runs.verdict import CLAIMS_FILE
from rnnsynth.runs.work import files_in_run_folder, shown_figures
from rnnsynth.settings import RECIPES


def available_cores():
    try:
        return workflow.cores
    except WorkflowError:  # a call that only looks, such as --dag, needs none
        return 1


try:
    PLAN = make_plan(config)
    GRAPH = Graph(PLAN, available_cores, is_on_node=not workflow.is_main_process)
    if workflow.is_main_process:
        PLAN.validate()
        logger.info(GRAPH.overview())
except rnnsynth.InputError as error:
    raise WorkflowError(str(error)) from None

if project_root().name != "_project":  # jobs must import the checkout that this file did, installed or not
    os.environ.update(PYTHONPATH=os.pathsep.join(filter(None, [str(project_root()), os.getenv("PYTHONPATH")])))

os.environ.update(PYTHONSAFEPATH="1")  # a json.py in the working folder must not stand in for the real one

ROOT = PLAN.root
RECEIPT = f"{ROOT}/{STAGE_FOLDER}/logged.json"
FRONT_PAGE = f"{ROOT}/{STAGE_FOLDER}/report.rst"
ENVIRONMENT = str(project_root() / "environment.yml")
STORE = Store(Path("results"))
CALL = Invocation(GRAPH, logger)
WRITERS = {
    os.path.basename(path): stage for stage in (*STAGES, *DRAWINGS) for path in files_in_run_folder(stage, "run")
}
TAU_STUDY = "paper/limit_cycle"  # the run whose fit it uses

if STORE.is_own and not STORE.database.exists():  # a deleted store is filled again
    Path(RECEIPT).unlink(missing_ok=True)


# A sweep's batch is named by a checksum. Any other is one run, or one spec, set of samples or fit that runs may share.
wildcard_constraints:
    batch="[0-9a-f]{12}" if PLAN.sweep else f"({'|'.join(RECIPES)}|spec|sample|train)/[^/]+",
    run="runs/[^/]+",
    file="|".join(map(re.escape, WRITERS)),
    key="[0-9a-f]+",


def code(script, *modules, **options):
    return code_hash(project_root() / "workflow" / "scripts" / f"{script}.py", *modules, **options)


def growing(first):
    """A resource that doubles with each retry."""
    return lambda wildcards, attempt: first * 2 ** (attempt - 1)


def attempt_number(wildcards, attempt):
    return attempt


def of_batch(function, stage):
    """That method of GRAPH, as a function of a job's wildcards."""

    def value(wildcards):
        try:
            return function(wildcards.batch, stage)
        except rnnsynth.InputError as error:
            raise WorkflowError(str(error)) from None

    return value


def stage_minutes(stage):
    return lambda wildcards, attempt: GRAPH.minutes(wildcards.batch, stage) * 2 ** (attempt - 1)


def stage_megabytes(stage):
    return growing(1500 if stage in ("spec", "train") else 1000)


def order_file():
    """A node reads a sweep's batch from this. Its age says nothing, since a batch never changes its members."""
    return ancient(order_path(ROOT, "{batch}")) if PLAN.sweep else []


def given_files(stage):
    """What a stage reads that no other stage makes. A sweep's order holds its specs."""

    def spec_files(wildcards):
        spec = GRAPH.batch(wildcards.batch).members[0].point.spec
        return sorted({spec.path, *spec.recordings})

    def choice(wildcards):
        return GRAPH.choice_path(wildcards.batch)

    if PLAN.sweep:
        return order_file()
    return {"spec": spec_files, "synthesize": choice}.get(stage, [])


def stage_group(stage):
    """On a cluster, a batch's stages form one job. Samples that several fits share get a job of their own."""

    def group(wildcards):
        if PLAN.sweep:
            return f"batch_{wildcards.batch}"
        if stage == "sample" and GRAPH.is_shared_by_fits(wildcards.batch):
            return "shared_samples"
        return None if stage == "spec" else "run"

    return group


def figure_files(stem, caption, **listing):
    """A figure in both formats. The PNG goes into the report."""
    return [report(f"{stem}.png", caption=f"../report/{caption}.rst", **listing), f"{stem}.pdf"]


def run_figure_files(stage):
    """Those of a batch of one."""

    def point(wildcards):
        return PLAN.points[wildcards.batch]

    files = []
    for name in FIGURES[stage]:
        stem = f"{ROOT}/{{batch}}/{name}"
        if name not in shown_figures(stage, PLAN.switches):
            files += [f"{stem}.png", f"{stem}.pdf"]
            continue
        labels = lambda wildcards, name=name: {"run": point(wildcards).label, "figure": name}
        system = lambda wildcards: point(wildcards).spec.name
        files += figure_files(stem, name, category="Runs", subcategory=system, labels=labels)
    return files


def stage_outputs(stage):
    """The file that a stage hands on, and for a batch of one also the run's own files.

    A sweep declares no file for each run, since Snakemake could not plan 100,000 of them in time.
    """
    entries = stage_path(ROOT, "{batch}", stage)
    if not PLAN.sweep:
        own = run_figure_files(stage) if stage in DRAWINGS else files_in_run_folder(stage, f"{ROOT}/{{batch}}")
        return {"entries": entries, "own": own}
    if stage == "sample" and not PLAN.has_recordings:  # they are large, and only `train` reads them
        return {"entries": temp(entries)}
    if stage not in DRAWINGS:
        return {"entries": entries}
    pictures = report(
        directory(f"{batch_folder(ROOT, '{batch}')}/{stage}"),
        patterns=["{label}/{figure}.png"],
        caption="../report/run_figure.rst",
        category="Runs",
        subcategory="{figure}",
        labels={"run": "{label}"},
    )
    return {"entries": entries, "pictures": pictures}


def stage_of_file(wildcards):
    """The batch and the stage that write a file of a sweep's run."""
    if wildcards.run not in GRAPH.places:
        raise WorkflowError(f"{wildcards.run} is not among this config's runs. Pass the --config that has it.")
    return GRAPH.places[wildcards.run][0].name, WRITERS[wildcards.file]


def run_file_inputs(wildcards):
    """A run's file is older than its batch's, which is written last. For a kept batch it stands in for that one."""
    name, stage = stage_of_file(wildcards)
    if name in GRAPH.kept:
        return [GRAPH.path(name, stage)]
    return [ancient(path) for path in (GRAPH.path(name, stage), *GRAPH.inputs(name, stage))]


def finished(files_of):
    """The input for reviewing all runs: those files of each batch. A kept batch has none, and shows a run's own."""

    def files(_):
        kept = [batch for batch in GRAPH.wanted if batch.name in GRAPH.kept]
        made = [path for batch in GRAPH.wanted if batch.name not in GRAPH.kept for path in files_of(batch.name)]
        return made + [f"{ROOT}/{batch.members[0].folder}/run.json" for batch in kept]

    return files


measured_batches = finished(lambda name: [GRAPH.path(name, "measure")])
finished_batches = finished(lambda name: [*GRAPH.last_files(name), f"{batch_folder(ROOT, name)}/{DONE}"])


def is_as_printed(point):
    return point.from_paper and point.settings.recipe == "paper" and point.settings.form == "paper"


def fit_files(folder):
    """The system and the fit of a batch of one."""
    makers = GRAPH.batch(folder).members[0].makers
    return {"source": GRAPH.path(makers["spec"], "spec"), "fit": GRAPH.path(makers["train"], "train")}


def claims_files(_):
    tried = (folder for folder, point in PLAN.points.items() if is_as_printed(point) and point.spec.name in CLAIMS)
    return [f"{ROOT}/{folder}/{CLAIMS_FILE}" for folder in tried if PLAN.switches.dynamics]


def listing(_):
    return Listing(list(GRAPH.runs.values()))


def listing_checksum(_):
    return digest([f"{run.folder} {run.label} {run.figures}" for run in GRAPH.runs.values()])


def targets(_):
    """The stages' own files are among them, so that a change of the config is seen even without Snakemake's records."""
    files = [f"{ROOT}/summary.csv", RECEIPT]
    files += [
        path for batch in GRAPH.wanted if batch.name not in GRAPH.kept for path in GRAPH.lasting_files(batch.name)
    ]
    if PLAN.sweep:
        return files
    files += [GRAPH.choice_path(folder) for folder in PLAN.points]
    has_tau_study = TAU_STUDY in PLAN.points and is_as_printed(PLAN.points[TAU_STUDY])
    if PLAN.switches.figures and has_tau_study:
        files.append("results/figures/tau_study.png")
    return files


OVERVIEWS = {f"{ROOT}/figures/{stem}": shown for stem, shown in overviews(bool(PLAN.sweep), PLAN.swept).items()}
