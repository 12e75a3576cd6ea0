# Try the paper's claims on τ and on δ(t) on one of its examples.
rule claims:
    input:
        unpack(lambda wildcards: fit_files(wildcards.batch)),
    output:
        claims=f"{ROOT}/{{batch}}/{CLAIMS_FILE}",
    log:
        f"{ROOT}/logs/{{batch}}/claims.log",
    benchmark:
        f"{ROOT}/logs/{{batch}}/claims.tsv"
    group:
        "run"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(5),
        attempt=attempt_number,
    params:
        point=lambda wildcards: PLAN.points[wildcards.batch],
        key=lambda wildcards: PLAN.points[wildcards.batch].key,
        code=code("claims"),
    script:
        "../scripts/claims.py"


# Lower τ on the limit cycle, in both forms.
rule tau_study:
    input:
        unpack(lambda _: fit_files(TAU_STUDY)),
    output:
        study=f"results/{STAGE_FOLDER}/tau_study.entries",
    log:
        f"{ROOT}/logs/tau_study.log",
    benchmark:
        f"{ROOT}/logs/tau_study.tsv"
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(10),
        attempt=attempt_number,
    params:
        point=lambda _: PLAN.points[TAU_STUDY],
        key=lambda _: PLAN.points[TAU_STUDY].key,
        code=code("tau_study", RECIPES["precise"].trainer),
    script:
        "../scripts/tau_study.py"


# Draw the τ study.
rule tau_figure:
    input:
        source=lambda _: fit_files(TAU_STUDY)["source"],
        study=f"results/{STAGE_FOLDER}/tau_study.entries",
    output:
        figure_files("results/figures/tau_study", "tau_study", category="Overview", labels={"item": "τ study"}),
    log:
        f"{ROOT}/logs/tau_figure.log",
    benchmark:
        f"{ROOT}/logs/tau_figure.tsv"
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=growing(1000),
        runtime=growing(3),
        attempt=attempt_number,
    params:
        code=code("tau_figure"),
    script:
        "../scripts/tau_figure.py"
