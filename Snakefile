# rnnsynth's workflow: the paper by default, or `--config systems=FILE` or `--config sweep=FILE`.

from snakemake.utils import min_version

min_version("9.27")


configfile: f"{workflow.current_basedir}/config/config.yaml"


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/fit.smk"
include: "workflow/rules/analysis.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/review.smk"


rule all:
    default_target: True
    input:
        TARGETS,


onstart:
    open_workflow()


onsuccess:
    close_workflow()


onerror:
    close_workflow()
