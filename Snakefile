# rnnsynth's workflow: the paper by default, or `--config systems=FILE` or `--config sweep=FILE`.

from snakemake.utils import min_version

min_version("9.27")


configfile: f"{workflow.current_basedir}/config/config.yaml"


include: "workflow/rules/common.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/analysis.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/batch.smk"
include: "workflow/rules/review.smk"


report: os.path.abspath(FRONT_PAGE) if os.path.exists(FRONT_PAGE) else "workflow/report/workflow.rst"


rule all:
    default_target: True
    input:
        TARGETS,


onstart:
    CALL.start()


onsuccess:
    CALL.end()


onerror:
    CALL.end()
