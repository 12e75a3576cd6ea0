# rnnsynth's workflow: the paper by default, or `--config systems=FILE` or `--config sweep=FILE`.

from snakemake.utils import min_version

min_version("9.27")


configfile: f"{workflow.current_basedir}/config/config.yaml"


include: "workflow/rules/common.smk"
include: "workflow/rules/stages.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/review.smk"


report: os.path.abspath(FRONT_PAGE) if os.path.exists(FRONT_PAGE) else "workflow/report/workflow.rst"


rule all:
    default_target: True
    input:
        targets,
        finished_batches,


onstart:
    CALL.start()


onsuccess:
    CALL.end(are_all_logged=os.path.exists(RECEIPT))


onerror:
    CALL.end(are_all_logged=False)
